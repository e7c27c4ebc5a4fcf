"""Hashes of the things that can be compared exactly: arrays, the structure of a pytree, and this package's files.

The user's code is never inspected. A function can read weights from anywhere, so no hash of it can show that it is
unchanged. Batches, checkpoints and the store of compiled programs treat such code as unknown.
"""

import dataclasses
import hashlib
import sys
from collections.abc import Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from . import IMPORTED_AT

_PACKAGE = Path(__file__).parent.parent
_DIGITS = 16
_CONTAINERS = tuple, list, dict, Partial  # not functools.partial, whose arguments are compiled in as constants


class Fingerprint(NamedTuple):
    """What is known about a pytree.

    Attributes:
        digest: a hash of its leaves and its structure.
        complete: False if it holds a function or an object from outside this package, which the hash does not cover.
    """

    digest: str
    complete: bool


@cache
def release() -> str:
    """A hash of the package's source, weights and templates, which can change while the version number does not."""
    return _digest(path.read_bytes() for path in _files())


def source_is_unchanged() -> bool:
    """Whether `release` describes the code that is running. It does not if a file was edited after the import."""
    try:
        return all(max((facts := path.stat()).st_mtime, facts.st_ctime) < IMPORTED_AT for path in _files())
    except OSError:
        return False


@cache
def _files() -> list[Path]:
    return sorted(path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".npz", ".html"))


def fingerprint(tree: object) -> Fingerprint:
    """Hash a pytree. The result is the same in every process."""
    unknown: list[object] = []
    return Fingerprint(_digest(_parts(tree, unknown)), not unknown)


def _digest(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(f"{len(part)}:".encode())
        digest.update(part)
    return digest.hexdigest()[:_DIGITS]


def _parts(value: object, unknown: list[object]) -> Iterator[bytes]:
    """The bytes that describe a value. Whatever cannot be described is appended to `unknown`."""
    if value is None or type(value) in (bool, int, float, complex, str, bytes) or isinstance(value, np.dtype):
        yield repr(value).encode()
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _parts(jax.random.key_data(value), unknown)
    elif isinstance(value, np.ndarray | np.generic | jax.Array) and not np.dtype(value.dtype).hasobject:
        yield f"{value.dtype}{value.shape}".encode()
        yield np.asarray(value).tobytes()
    elif name := _name_in_package(value):
        yield name.encode()
    else:
        kind = type(value)
        if kind not in _CONTAINERS and not _name_in_package(kind):
            unknown.append(value)
        contents = _contents(value, unknown)
        yield f"{kind.__name__}({len(contents)})".encode()
        for item in contents:
            yield from _parts(item, unknown)


def _contents(value: object, unknown: list[object]) -> list[object]:
    """The children of a pytree node with its static data, or the fields of one of the package's frozen dataclasses."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, tuple):
        return list(value)
    if not jax.tree_util.all_leaves([value]):
        children, static = jax.tree_util.flatten_one_level(value)
        if static is not value:  # a class that is registered as static is its own static data
            return [*children, static]
    if dataclasses.is_dataclass(value) and _name_in_package(type(value)):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    unknown.append(value)
    return []


def _name_in_package(value: object) -> str | None:
    """The full name of a function or class at the top level of a module of this package, which `release` covers."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str) and module.partition(".")[0] == _PACKAGE.name):
        return None
    return f"{module}.{name}" if getattr(sys.modules.get(module), name, None) is value else None
