"""Keep BLAS to one thread while a call runs.

Its matrices here are small, and after each product its idle threads spin on the cores that our own threads need.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit is the process's, so the first caller sets it and the last one lifts it."""

    lock, held, callers = threading.Lock(), ExitStack(), 0


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # loads the LAPACK that JAX uses

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """A context manager or a decorator. It may be nested, and used from several threads."""
    with _Limit.lock:
        if not _Limit.callers:
            _Limit.held.enter_context(_libraries().limit(limits=1))
        _Limit.callers += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.callers -= 1
            if not _Limit.callers:
                _Limit.held.close()
