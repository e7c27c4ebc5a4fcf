"""Find what the Google-style docstring of a function or a type leaves out."""

import dataclasses
import enum
import functools
import inspect
import re


def omissions(value):
    """One message for each thing that the docstring lacks. The list is empty if it is complete."""
    docstring = _written_docstring(value)
    if not docstring:
        return ["it has no docstring"]
    if inspect.isclass(value):
        return _type_omissions(value, docstring)
    signature = inspect.signature(value)
    found = _argument_omissions(signature, docstring)
    returns_none = signature.return_annotation in (None, "None")
    if not (returns_none or _section(docstring, "Returns") or _section(docstring, "Yields")):
        found.append("it has no Returns: or Yields:")
    return found


def _written_docstring(value):
    """Python gives a dataclass or a NamedTuple without a docstring its signature as one. That does not count."""
    docstring = inspect.cleandoc(value.__doc__ or "")
    return "" if inspect.isclass(value) and docstring.startswith(f"{value.__name__}(") else docstring


def _type_omissions(kind, docstring):
    fields = _fields(kind)
    if fields is None:
        found = _argument_omissions(inspect.signature(kind), docstring + "\n\n" + _written_docstring(kind.__init__))
    else:
        named = _names(docstring, "Attributes")
        found = [f"Attributes: lacks {name}" for name in fields if name not in named and not name.startswith("_")]
    for name, member in vars(kind).items():
        is_member = inspect.isroutine(member) or isinstance(member, property | functools.cached_property)
        is_public = not name.startswith(("_", "tree_")) and name not in (fields or ())
        if is_member and is_public and not member.__doc__:
            found.append(f"{name} has no docstring")
    return found


def _fields(kind):
    """The fields of a dataclass or a NamedTuple, or the members of an enumeration. None for any other class."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    if issubclass(kind, enum.Enum):
        return list(kind.__members__)
    return getattr(kind, "_fields", None)


def _argument_omissions(signature, docstring):
    named = _names(docstring, "Args")
    missing = [f"Args: lacks {name}" for name in signature.parameters if name not in named]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        return missing  # the other names may be keys of **options
    return missing + [f"Args: names {name}, which does not exist" for name in named if name not in signature.parameters]


def _section(docstring, title):
    """The indented lines under a heading."""
    match = re.search(rf"^{title}:\n((?: +.*\n|\n)*)", docstring + "\n", re.MULTILINE)
    return match[1].rstrip() if match else ""


def _names(docstring, title):
    """The names that a section describes. One entry may describe several, as in "low, high: the limits"."""
    entries = re.findall(r"^ {4}([\w*][\w*, ]*?)(?: \(.*?\))?:\s+\S", _section(docstring, title), re.MULTILINE)
    return [name.strip(" *") for entry in entries for name in entry.split(",")]
