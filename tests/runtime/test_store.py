"""The compiled programs on disk: when one is loaded, and that a stale, damaged or foreign one never is."""

import errno
import functools
import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.lib import xla_client

from fecg_jax._runtime import compiling, fingerprints, store
from fecg_jax._runtime.staging import staged
from fecg_jax.bse.core.arrays import unit
from fecg_jax.bse.solve.grid import _draw
from tests import processes

pytestmark = pytest.mark.fast
X = np.array([3, 4], np.float32)


@pytest.fixture
def run(tmp_path, monkeypatch, compilations):
    """Run a step as a new process would. Return its result, and what had to be done to get its program."""
    monkeypatch.setenv("FECG_CACHE_DIR", str(tmp_path))
    traces, trace = [], compiling.Call.trace
    monkeypatch.setattr(compiling.Call, "trace", lambda *given, **named: traces.append(1) or trace(*given, **named))
    kept = dict(compiling._programs)
    staged(lambda call: call(lambda: 0))  # the first compilation of a process also tries out XLA's options
    for path in tmp_path.iterdir():
        path.unlink()

    def run(step, *arguments):
        for cache in (compiling._programs, compiling._by_text.cache, traces, compilations):
            cache.clear()
        result = staged(lambda call: call(step, *arguments))
        return np.asarray(result).tolist(), "compiled" if compilations else "traced" if traces else "loaded"

    yield run
    store._machine.cache_clear()
    compiling._programs.update(kept)


def largest(folder):
    """The entry of the program, and not that of its alias."""
    return max(folder.iterdir(), key=lambda path: path.stat().st_size)


def own(run):
    result, how = run(unit, X)
    assert result == pytest.approx([0.6, 0.8])
    return how


def test_a_step_of_the_package_is_loaded_without_tracing(run):
    assert [own(run), own(run)] == ["compiled", "loaded"]
    assert run(unit, np.ones(4, np.float32)) == ([0.5] * 4, "compiled")


def test_a_users_step_is_found_by_its_text_so_an_edit_is_never_stale(run):
    table = np.ones(100_000, np.float32)

    @functools.wraps(unit)  # it even has the name of a function of the package
    def step(x):
        return (x[0] * table).sum()

    own(run)
    assert [run(step, X), run(step, X)] == [(300_000, "compiled"), (300_000, "traced")]
    table = np.where(np.arange(len(table)) == 54_321, 2, table)
    assert run(step, X) == (300_003, "compiled")


def test_steps_that_differ_only_in_the_argument_that_they_ignore_are_told_apart(run):
    assert [run(step, X, 2 * X)[0] for step in (lambda a, b: -a, lambda a, b: -b)] == [[-3, -4], [-6, -8]]


@pytest.mark.parametrize(
    "setting", [jax.enable_x64(True), jax.threefry_partitionable(False), jax.default_matmul_precision("bfloat16")]
)
def test_another_setting_of_jax_is_a_miss(run, setting):
    own(run)
    with setting:
        assert own(run) == "compiled"
    assert own(run) == "loaded"


def test_a_program_in_memory_follows_the_setting_of_the_random_bits():
    with jax.threefry_partitionable(False):
        other = _draw(jax.random.key(0), 2, 3, np.dtype("float32"))
    assert not np.allclose(other, _draw(jax.random.key(0), 2, 3, np.dtype("float32")))


CHANGES = {
    "version": (store, "version", lambda name: "0.0"),
    "cpu": (xla_client, "get_topology_for_devices", lambda devices: SimpleNamespace(fingerprint=lambda: 1)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_other_software_or_another_machine_is_a_miss(run, monkeypatch, name):
    own(run)
    monkeypatch.setattr(*CHANGES[name])
    store._machine.cache_clear()
    assert own(run) == "compiled"


@pytest.mark.parametrize("change", [(compiling, "release", lambda: "edited"), (fingerprints, "IMPORTED_AT", 0.0)])
def test_after_the_package_is_edited_its_steps_are_traced_again(run, monkeypatch, change):
    own(run)
    monkeypatch.setattr(*change)
    assert own(run) == "traced"


@pytest.mark.parametrize(("variable", "value"), [("XLA_FLAGS", "--other"), ("FECG_LAYOUT", "accelerator")])
def test_other_flags_or_another_layout_is_a_miss(run, monkeypatch, variable, value):
    own(run)
    monkeypatch.setenv(variable, value)
    assert own(run) == "compiled"


def test_a_damaged_or_foreign_entry_is_replaced(run, tmp_path):
    run(jnp.negative, X)
    (other,) = tmp_path.iterdir()
    foreign = other.read_bytes()
    other.unlink()
    own(run)
    entry = largest(tmp_path)
    whole = entry.read_bytes()
    flipped = whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]
    unloadable = store._checksum(entry, b"no pickle") + b"no pickle"
    for content in (b"", whole[:-9], flipped, foreign, unloadable):
        entry.write_bytes(content)
        assert [own(run), own(run)] == ["compiled", "loaded"]


def test_a_program_with_a_callback_is_not_stored(run, tmp_path):
    for gain in (2, 3):

        def step(x, gain=gain):
            return jax.pure_callback(lambda x: gain * x, x, x)

        assert run(step, X) == ([3 * gain, 4 * gain], "compiled")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_only_costs_time(run, tmp_path, monkeypatch, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    own(run)
    entries = list(tmp_path.iterdir())
    monkeypatch.setattr(os, "fsync", fail)
    monkeypatch.setattr(os, "utime", fail)
    assert (own(run), run(jnp.negative, X)) == ("loaded", ([-3, -4], "compiled"))
    assert list(tmp_path.iterdir()) == entries


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="files have no owner's mode here")
def test_what_other_users_can_write_to_is_not_loaded(run, tmp_path):
    own(run)
    entry = largest(tmp_path)
    entry.chmod(0o620)
    assert [own(run), own(run), entry.stat().st_mode & 0o777] == ["compiled", "loaded", 0o600]
    tmp_path.chmod(0o707)
    with pytest.warns(UserWarning, match="other users can write"):
        assert own(run) == "compiled"


def test_the_default_folder_is_private_and_an_empty_variable_turns_the_store_off(run, tmp_path, monkeypatch):
    monkeypatch.setattr(store.platformdirs, "user_cache_path", lambda name: tmp_path / name)
    monkeypatch.setenv("FECG_CACHE_DIR", "")
    assert ([own(run), own(run)], list(tmp_path.iterdir())) == (["compiled"] * 2, [])
    monkeypatch.delenv("FECG_CACHE_DIR")
    assert [own(run), own(run)] == ["compiled", "loaded"]
    assert not (tmp_path / "fecg-jax" / "programs").stat().st_mode & 0o077


def test_the_latest_entries_that_fit_are_kept(tmp_path):
    names = "new.fecg-program", "old.fecg-program", "older.fecg-program", ".killed.fecg-program.0.partial", "notes.txt"
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    store.prune(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new.fecg-program", "notes.txt", "old.fecg-program"]


PROGRAMS = """
import jax, numpy as np, fecg_jax as fj
from fecg_jax._runtime.staging import staged
from fecg_jax.bse.core.arrays import unit
x, count = np.array([3, 4], np.float32), []
def trial(key):
    return jax.numpy.linalg.eigvalsh(jax.numpy.diag(x) + 0 * jax.random.normal(key))[1]
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: count.append("backend_compile" in event))
for device in jax.devices():
    with jax.default_device(device):
        y = staged(lambda call: call(unit, x))
        print(round(float(np.asarray(y)[0]), 3), y.device.id)
print(sum(count) > 0, *fj.monte_carlo(trial, 0, 2))
"""


@pytest.mark.parametrize("jax_cache", [pytest.param(False, marks=pytest.mark.slow), True])
def test_processes_share_the_folder_with_two_devices_and_a_lapack_call(tmp_path, jax_cache):
    """With JAX's own cache, the stored executables are ones that JAX has loaded, and not compiled."""
    settings = {"JAX_NUM_CPU_DEVICES": "2", "FECG_CACHE_DIR": str(tmp_path / "ours")}
    settings |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    settings["JAX_ENABLE_COMPILATION_CACHE"] = str(int(jax_cache))
    if jax_cache:
        processes.finish(processes.start("-c", PROGRAMS, **settings | {"FECG_CACHE_DIR": ""}))
    first = [processes.start("-c", PROGRAMS, **settings) for _ in range(1 if jax_cache else 2)]
    outputs = [*map(processes.finish, first), processes.finish(processes.start("-c", PROGRAMS, **settings))]
    assert {output.replace("True", "False") for output in outputs} == {"0.6 0\n0.6 1\nFalse 4.0 4.0\n"}
    assert "True" not in outputs[-1]
