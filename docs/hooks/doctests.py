"""Griffe extension: show a docstring's `>>>` examples as code, also where they have no `Examples:` heading."""

import re

import griffe

_UNINDENTED_EXAMPLE = re.compile(r"(?<=\n\n)>>> .*?(?=\n\n|\Z)", re.DOTALL)


class FenceDoctests(griffe.Extension):
    """Put such examples in code fences. Markdown would otherwise read `>>>` as three nested quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _UNINDENTED_EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
