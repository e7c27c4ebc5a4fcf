"""Refuse to compute in a forked process. JAX's threads do not survive a fork, so JAX would hang there."""

import os
import sys
import threading
from pathlib import Path


def _jax_has_started() -> bool:
    bridge = sys.modules.get("jax._src.xla_bridge")  # every public way to ask would start JAX
    return bool(getattr(bridge, "backends_are_initialized", bool)())


def _has_only_pythons_threads() -> bool:
    tasks = Path("/proc/self/task")
    return tasks.is_dir() and len(list(tasks.iterdir())) <= threading.active_count()


_forked = _jax_has_started() and _has_only_pythons_threads()  # if the package was first imported after the fork


def _note_fork() -> None:
    global _forked
    _forked = _jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_fork() -> None:
    """Raise a RuntimeError in a process that was forked after JAX had started."""
    if _forked:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it; start workers with "
            "multiprocessing.get_context('spawn'), or use monte_carlo or analyze_files, which already use every core"
        )
