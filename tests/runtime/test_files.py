"""Atomic writes, and the cache of kernels on disk."""

import os
import zlib

import pytest

from fecg_jax._runtime.files import atomic_write
from fecg_jax._runtime.kernel_cache import prune_cache, remove_damaged
from tests import processes

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("name", ["result.csv", "é" * 127])
def test_two_writers_of_one_path_do_not_mix(tmp_path, name):
    path = tmp_path / name
    with atomic_write(path) as slow:
        slow.write(b"slow, ")
        slow.flush()
        with atomic_write(path) as quick:
            quick.write(b"the quick writer's text")
        assert path.read_bytes() == b"the quick writer's text"
        slow.write(b"whole")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"slow, whole", [path])


def test_neither_an_error_nor_an_abandoned_write_leaves_a_file(tmp_path):
    (tmp_path / ".a.0.partial").touch()
    os.utime(tmp_path / ".a.0.partial", (0, 0))
    with pytest.raises(KeyError), atomic_write(tmp_path / "a"):
        raise KeyError
    assert not list(tmp_path.iterdir())


def test_the_cache_of_kernels_keeps_the_latest_that_fit(tmp_path):
    for age, name in enumerate(("jit_new-1-cache", "jit_old-2-cache", "jit_older-3-cache", "notes.txt")):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    prune_cache(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["jit_new-1-cache", "jit_old-2-cache", "notes.txt"]


def test_only_damaged_entries_are_removed(tmp_path):
    whole = zlib.compress(bytes(range(256)) * 9)
    remove_damaged(tmp_path)
    entries = {"whole": whole, "unknown": b"a later format", "cut": whole[:-5], "empty": b"", "zeros": bytes(99)}
    for name, content in entries.items():
        (tmp_path / f"jit_{name}-cache").write_bytes(content)
    remove_damaged(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("jit_*")) == ["jit_unknown-cache", "jit_whole-cache"]


COMPILE = """
import warnings, jax
from fecg_jax.runtime.kernel_cache import use_compilation_cache
warnings.simplefilter("error")
use_compilation_cache()
jax.jit(lambda x: x + 1)(1.0)
"""


def test_a_cut_entry_is_replaced_without_a_warning(tmp_path):
    processes.finish(processes.start("-c", COMPILE, FECG_CACHE_DIR=str(tmp_path)))
    (entry,) = tmp_path.glob("jit_*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    processes.finish(processes.start("-c", COMPILE, FECG_CACHE_DIR=str(tmp_path)))
    assert entry.stat().st_size > 100


def test_an_empty_variable_turns_the_cache_off_whatever_jax_is_told(tmp_path):
    for_jax = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    processes.finish(processes.start("-c", COMPILE, FECG_CACHE_DIR="", **for_jax))
    assert not list(tmp_path.iterdir())
