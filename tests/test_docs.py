"""A page's ``python`` blocks, and the ``fecg`` lines of its ``sh`` blocks, run in order in one folder.

The README's study is cut to two trials.
"""

import inspect
import math
import re
import shlex
from pathlib import Path

import click
import jax
import pytest
from click.testing import CliRunner

import fecg_jax as fj
from fecg_jax.cli import main
from fecg_jax.runtime import compiling

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def examples(page):
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)
    return [(language, code) for language, code in blocks if language == "python" or code.startswith("fecg ")]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compiling, "_LONG_PROGRAM", math.inf)  # a few trials are not worth optimising the chain for
    names = {}
    for language, code in examples(page):
        if language == "python":
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # as a reader has them
                exec(compile(code.replace("trials=2000", "trials=2"), page, "exec"), names)
            continue
        for line in code.splitlines():
            result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
            assert result.exit_code == 0, f"{line}\n{result.output}"


def test_links_lead_somewhere():
    links = [(path, link) for page, path in PAGES.items() for link in re.findall(r"\]\(([^:)#]+)[)#]", text(page))]
    assert links
    assert not [link for path, link in links if not (path.parent / link).exists()]


@pytest.mark.parametrize(
    "module", ["", "methods", "cancellers", "simulate", "metrics", "pipeline", "steps", "io", "report"]
)
def test_every_public_name_is_documented(module):
    module = getattr(fj, module) if module else fj
    reference = text("methods.md" if module is fj.methods else "api.md")
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    assert not [name for name in names if not re.search(rf"`{name}\b", reference)]
    assert not [name for name in names if not getattr(module, name).__doc__]


def test_every_option_is_documented():
    parameters = [parameter for command in main.commands.values() for parameter in command.params]
    options = {max(one.opts + one.secondary_opts, key=len) for one in parameters if isinstance(one, click.Option)}
    assert not [option for option in options if option not in text("commands.md")]
