"""MkDocs hook: generate the API reference from each public module's `__all__`.

A line such as `<!-- reference: fecg_jax.methods -->` in a page is replaced by the documentation of every public name
in that module, so a new name appears with no edit to the docs.
"""

import importlib
import inspect
import re

_MARKER = re.compile(r"^<!-- reference: (?P<module>[\w.]+) -->$", re.MULTILINE)
_SECTIONS = "Functions", "Types", "Constants"
# A name that several modules export is documented in the first of these that has it. The others link to it.
_PREFERRED_MODULES = "fecg_jax", "fecg_jax.steps"


def on_page_markdown(markdown: str, **_: object) -> str:
    """Expand the markers in a page."""
    return _MARKER.sub(lambda marker: _module_reference(marker["module"]), markdown)


def _module_reference(module: str) -> str:
    public = _public_objects(module)
    blocks = []
    for section in _SECTIONS:
        names = [name for name, value in public.items() if _section_of(value) == section]
        if names:
            blocks.append(f"## {section}")
            blocks.extend(_entry(module, name, public[name]) for name in names)
    return "\n\n".join(blocks)


def _public_objects(module: str) -> dict[str, object]:
    imported = importlib.import_module(module)
    objects = {name: getattr(imported, name) for name in sorted(imported.__all__, key=str.lower)}
    return {name: value for name, value in objects.items() if not inspect.ismodule(value)}


def _section_of(value: object) -> str:
    if inspect.isclass(value):
        return "Types"
    return "Functions" if callable(value) else "Constants"


def _entry(module: str, name: str, value: object) -> str:
    path = f"{module}.{name}"
    homes = (home for home in _PREFERRED_MODULES if _public_objects(home).get(name) is value)
    original = f"{next(homes, module)}.{name}"
    if original != path:
        heading = f'### {_as_typed(path)} {{ #{path} data-toc-label="{name}" }}'
        return f"{heading}\n\nThe same as [`{_as_typed(original)}`][{original}]."
    options = {
        "heading": _as_typed(path),
        "toc_label": name,
        "heading_level": 3,
        "show_if_no_docstring": not callable(value),  # a constant is shown with its value
    }
    return "\n".join([f"::: {path}", "    options:", *(f"      {key}: {option}" for key, option in options.items())])


def _as_typed(path: str) -> str:
    """The name as users write it after `import fecg_jax as fj`."""
    return path.replace("fecg_jax", "fj", 1)
