"""Griffe extension: prepare two forms of docstring that mkdocstrings would otherwise render wrongly."""

import re

import griffe

_UNINDENTED_EXAMPLE = re.compile(r"(?<=\n\n)>>> .*?(?=\n\n|\Z)", re.DOTALL)
_SEVERAL_NAMES = re.compile(r"(?<=\n {4})\w+(?:, \w+)+(?=:)")


class PrepareDocstrings(griffe.Extension):
    """Edit each docstring as it is loaded."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _join_names(_fence_examples(obj.docstring.value))


def _fence_examples(docstring: str) -> str:
    """Put `>>>` examples without an `Examples:` heading in code fences. Markdown would read them as quotations."""
    return _UNINDENTED_EXAMPLE.sub(r"```pycon\n\g<0>\n```", docstring)


def _join_names(docstring: str) -> str:
    """Keep the names in "low, high: the limits" together. Griffe would read what follows a space as the type."""
    return _SEVERAL_NAMES.sub(lambda names: names[0].replace(" ", "\N{NO-BREAK SPACE}"), docstring)
