"""Read recordings and beats, and write results.

The public names are listed in ``__init__.pyi`` and load on first use, so reading a file loads no JAX.
"""

import ast
import importlib
from pathlib import Path

# The stub is read here, and not by lazy_loader, because that cannot re-export names from outside this folder.
_STUB = ast.parse(Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
_MODULE_OF = {
    alias.name: "." * statement.level + (statement.module or "")
    for statement in _STUB.body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULE_OF[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
