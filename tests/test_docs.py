"""The docs' examples run, their links work, and every public name and option is documented.

A page's ``python`` blocks, and the ``fecg`` lines of its ``sh`` blocks, run in order in one folder. The README's study
is cut to 20 trials.
"""

import inspect
import math
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import click
import jax
import pytest
from click.testing import CliRunner

import fecg_jax as fj
from fecg_jax._runtime import options
from fecg_jax.cli import main
from tests import docstrings, processes

ROOT = Path(__file__).parent.parent
PAGES = {path.relative_to(ROOT).as_posix(): path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
MODULES = [fj, *(getattr(fj, name) for name in fj.__all__ if inspect.ismodule(getattr(fj, name))), fj.estimators]
PUBLIC = [
    (module, name) for module in MODULES for name in module.__all__ if not inspect.ismodule(getattr(module, name))
]
OPTIONS = [
    (command, option)
    for command in main.commands.values()
    for option in command.params
    if isinstance(option, click.Option)
]


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def examples(page):
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)
    return [(language, code) for language, code in blocks if language == "python" or code.startswith("fecg ")]


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=() if page == "docs/index.md" else pytest.mark.slow) for page in PAGES if examples(page)],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page != "README.md":  # its study gets the chain's compiler options, with optimisation on, as it does for users
        monkeypatch.setattr(options, "_LONG_PROGRAM", math.inf)
    names = {}
    for language, code in examples(page):
        if language == "python":
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # as a reader has them
                exec(compile(code.replace("trials=2000", "trials=20"), page, "exec"), names)
            continue
        for line in code.splitlines():
            result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
            assert result.exit_code == 0, f"{line}\n{result.output}"
    if page == "README.md":
        assert names["scores"]["f1"].mean() > 0.95


def test_links_lead_somewhere():
    links = [(path, link) for page, path in PAGES.items() for link in re.findall(r"\]\(([^:)#]+)[)#]", text(page))]
    assert links
    assert not [link for path, link in links if not (path.parent / link).exists()]


def reference_page(module):
    return "api" if module is fj else f"reference/{module.__name__.removeprefix('fecg_jax.')}"


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[f"{module.__name__}.{name}" for module, name in PUBLIC])
def test_every_public_name_is_documented(module, name):
    page, value = text(f"docs/{reference_page(module)}.md"), getattr(module, name)
    assert f"<!-- reference: {module.__name__} -->" in page
    if callable(value):
        assert not docstrings.omissions(value)
    else:
        assert f"`{name}`" in page, "a constant has no docstring, so the page's introduction must explain it"


def test_the_automatic_docstring_of_a_type_does_not_count():
    @dataclass
    class Point:
        x: float

    class Pair(NamedTuple):
        first: int

    class Child(fj.Lag):
        pass

    for kind in (Point, Pair, Child):
        assert docstrings.omissions(kind) == ["it has no docstring"]


@pytest.mark.parametrize(
    "as_type", [dataclass, lambda cls: NamedTuple(cls.__name__, list(cls.__annotations__.items()))]
)
def test_a_field_that_is_left_out_is_noticed(as_type):
    class Range:
        low: float
        high: float

    kind = as_type(Range)
    kind.__doc__ = "From low to high.\n\nAttributes:\n    low: the start, which is below\n        high: the end."
    assert docstrings.omissions(kind) == ["Attributes: lacks high"]
    kind.__doc__ = "A range.\n\nAttributes:\n    low, high: its ends."
    assert not docstrings.omissions(kind)


@pytest.mark.parametrize(
    ("docstring", "expected"),
    [
        (None, ["it has no docstring"]),
        ("Scale x by gain.", ["Args: lacks x", "Args: lacks gain", "it has no Returns: or Yields:"]),
        ("Scale.\n\nArgs:\n    x: a signal.\n\nReturns:\n    gain: the product.", ["Args: lacks gain"]),
        ("Scale.\n\nArgs:\n    x, gain: factors.\n\nReturns:", ["it has no Returns: or Yields:"]),
        (
            "Scale.\n\nArgs:\n    x, gain, fs: factors.\n\nYields:\n    Products.",
            ["Args: names fs, which does not exist"],
        ),
        ("Scale.\n\nArgs:\n    x: a signal.\n    gain: a factor.\n\nReturns:\n    The product.", []),
    ],
)
def test_what_a_function_leaves_out_is_noticed(docstring, expected):
    def scale(x, *, gain=1.0) -> float:
        return x * gain

    scale.__doc__ = docstring
    assert docstrings.omissions(scale) == expected


def test_every_option_is_documented():
    """The command reference is generated from the help texts."""
    assert OPTIONS
    assert not [command.name for command in main.commands.values() if not command.help]
    assert not [f"{command.name} {option.opts[-1]}" for command, option in OPTIONS if not option.help]


def test_the_command_reference_mentions_only_options_that_exist():
    known = {"--help", *(flag for _, option in OPTIONS for flag in option.opts + option.secondary_opts)}
    mentioned = set(re.findall(r"--[a-z][a-z-]*", text("docs/commands.md")))
    assert mentioned
    assert not mentioned - known


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The HTML of each page of the site, from a strict build."""
    pytest.importorskip("mkdocs", reason="the docs extra is not installed")
    folder = tmp_path_factory.mktemp("site")
    processes.finish(processes.start("-m", "mkdocs", "build", "--strict", "-f", ROOT / "mkdocs.yml", "-d", folder))
    pages = folder.rglob("*.html")
    return {path.relative_to(folder).with_suffix("").as_posix(): path.read_text(encoding="utf-8") for path in pages}


@pytest.mark.slow
def test_the_site_is_complete_and_needs_no_network(site):
    for module, name in PUBLIC:
        assert f'id="{module.__name__}.{name}"' in site[reference_page(module)]
    for command, option in OPTIONS:
        section = site["commands"].split(f'id="fecg-{command.name}"')[1].split("<h3")[0]
        assert all(flag in section for flag in option.opts + option.secondary_opts), (command.name, option.opts)
    assert "<mfrac>" in site["glossary"]
    for page, html in site.items():
        assert 'class="arithmatex"' not in html, f"{page} has a formula that was not converted"
        assert not re.search(r"(<blockquote>\s*){3}", html), f"{page} shows a >>> example as a quotation"
        assert not re.search(r",(</span>)?</code></b>", html), f"{page} shows the second of two names as a type"
        assert not re.findall(r'<(?:script|link|img)\b[^>]*"(?:https?:)?//[^>]*>', html), page
