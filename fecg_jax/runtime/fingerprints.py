"""Hashes that tell whether stored results were made by the same code and weights. None decides which program runs."""

import dataclasses
import hashlib
import sys
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import jax
import numpy as np

_PACKAGE = Path(__file__).parent.parent
_DIGITS = 16


@cache
def release() -> str:
    """Of the package's source, weights and templates, which a version number does not follow."""
    files = sorted(path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".npz", ".html"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:_DIGITS]


def fingerprint(value: object) -> str:
    """Of a value by its content, and of a function by its code and all that it refers to. No address goes into it."""
    digest = hashlib.sha256()
    for part in _parts(value, set()):
        digest.update(part + b"\0")
    return digest.hexdigest()[:_DIGITS]


def _parts(value: object, enclosing: set[int]) -> Iterator[bytes]:
    if value is None or isinstance(value, str | bytes | int | float | complex | np.dtype | Path | range):
        yield repr(value).encode()
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _parts(jax.random.key_data(value), enclosing)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        yield from (f"{value.dtype}{value.shape}".encode(), np.asarray(value).tobytes())
    elif isinstance(value, set | frozenset):
        yield from sorted(fingerprint(item).encode() for item in value)
    elif id(value) not in enclosing:
        enclosing.add(id(value))
        for item in _contents(value):
            yield from _parts(item, enclosing)
        enclosing.discard(id(value))


def _contents(value: object) -> list[object]:
    if isinstance(value, ModuleType):
        file = getattr(value, "__file__", None)
        return [value.__name__, Path(file).read_bytes() if file and not _is_installed(value.__name__) else None]
    if (
        isinstance(value, FunctionType | type)
        and _is_installed(value.__module__)
        and "<locals>" not in value.__qualname__
    ):
        return [value.__module__, value.__qualname__]
    if isinstance(value, FunctionType):
        named = (
            {}
            if _is_installed(value.__module__)
            else {name: value.__globals__.get(name) for name in _names(value.__code__)}
        )
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != type(cell)()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, named]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, type):
        return [
            {name: item for name, item in vars(value).items() if isinstance(item, FunctionType | int | float)},
            value.__bases__,
        ]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, list | tuple):
        return [len(value), *([type(value)] if hasattr(value, "_fields") else []), *value]
    if hasattr(value, "__wrapped__"):  # as by jit
        return [value.__wrapped__]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))]
    return [
        type(value),
        getattr(value, "__dict__", None) if callable(value) or not _is_installed(type(value).__module__) else None,
    ]


def _names(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)),
    ]


def _is_installed(module: str | None) -> bool:
    """Whether a module is Python's, a library's or this package's, whose code is known by a version or by `release`."""
    top = (module or "").partition(".")[0]
    place = Path(getattr(sys.modules.get(top), "__file__", None) or "").parts
    return (
        top in sys.stdlib_module_names or top == _PACKAGE.name or bool({"site-packages", "dist-packages"} & set(place))
    )
