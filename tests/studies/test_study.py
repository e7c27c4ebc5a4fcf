import dataclasses
import gc
import json
import os
import pickle
import time
import tracemalloc
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax._runtime.fingerprints import fingerprint
from fecg_jax._runtime.layout import route
from fecg_jax._runtime.staging import traced_call
from fecg_jax.studies.running import Program
from tests import processes
from tests.catalogue import METHODS

pytestmark = pytest.mark.fast
KEY = jax.random.key(7)


def draw(key):
    return {"value": jax.random.normal(key, (2,)), "pair": (jax.random.bernoulli(key), jnp.bfloat16(1.5))}


def expected(trials):
    return jax.vmap(lambda i: draw(jax.random.fold_in(KEY, i)))(np.arange(trials))


def assert_same(found, wanted):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(*np.array([a, b], float), atol=1e-6), found, wanted)


@pytest.mark.parametrize("how", [{}, {"chunk_size": 7}, {"chunk_size": 7, "width": 3}])
def test_a_trial_depends_only_on_the_key_and_its_number(how):
    assert_same(fj.monte_carlo(draw, KEY, 45, **how), expected(45))


def test_works_under_jit_and_grad():
    assert_same(jax.jit(lambda key: fj.monte_carlo(draw, key, 9))(KEY), expected(9))
    slope = jax.grad(lambda a: fj.monte_carlo(lambda key: a * draw(key)["value"], KEY, 9).sum())(2.0)
    assert slope == pytest.approx(float(expected(9)["value"].sum()), abs=1e-5)


@pytest.mark.slow
def test_a_million_trials_take_the_memory_of_their_results():
    tracemalloc.start()
    draws = fj.monte_carlo(lambda key: jax.random.normal(key, (4,)), KEY, 1_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert draws.std() == pytest.approx(1, abs=0.01)
    assert peak < 1.3 * draws.nbytes


@pytest.mark.slow
def test_extractions_side_by_side_do_not_deadlock():
    script = """
import jax, numpy as np, fecg_jax as fj
from fecg_jax import methods as m
def four(x):
    methods = m.bcbse(), m.kurtosis(), m.macbse(), m.lag_eigenvector()
    return [fj.extract(k * x, one, 20, max_iter=2).rank for k, one in enumerate(methods, 1)]
x, batched = np.random.default_rng(0).normal(size=(2000, 6, 100)).astype("f4"), jax.jit(jax.vmap(four))
print(min(np.min(batched(x)) for _ in range(8)))
"""
    assert processes.finish(processes.start("-c", script)).strip() == "6"


def calling_back(by):
    shape = jax.ShapeDtypeStruct((), np.float32)
    return lambda key: jax.pure_callback(lambda u: np.float32(u * by), shape, jax.random.uniform(key))


def test_trials_that_differ_only_inside_a_callback_are_two_studies(tmp_path):
    once = fj.monte_carlo(calling_back(1), KEY, 5, checkpoint=tmp_path)
    np.testing.assert_allclose(fj.monte_carlo(calling_back(2), KEY, 5), 2 * once)
    with pytest.raises(ValueError, match="another study"):
        fj.monte_carlo(calling_back(1.0005), KEY, 9, checkpoint=tmp_path)
    np.testing.assert_array_equal(fj.monte_carlo(calling_back(1), KEY, 9, checkpoint=tmp_path)[:5], once)


def test_shows_its_progress(capsys):
    fj.monte_carlo(draw, KEY, 45, progress=True)
    assert "45/45" in capsys.readouterr().err


def test_a_checkpoint_extends_shortens_and_opens(tmp_path):
    for trials in (20, 45, 10):
        assert_same(fj.monte_carlo(draw, KEY, trials, checkpoint=tmp_path), expected(trials))
    stored = fj.load_study(tmp_path)
    assert_same({"value": stored["value"], "pair": (stored["pair.0"], stored["pair.1"])}, expected(45))


def test_a_damaged_part_is_run_again(tmp_path):
    fj.monte_carlo(draw, KEY, 45, checkpoint=tmp_path)
    next(tmp_path.glob("trials-*")).write_bytes(b"PK")
    assert_same(fj.monte_carlo(draw, KEY, 45, checkpoint=tmp_path), expected(45))


def test_another_study_is_refused(tmp_path):
    def scaled(by):
        return lambda key: draw(key)["value"] * np.float32([1, by])

    first = fj.monte_carlo(scaled(1), KEY, 5, checkpoint=tmp_path)
    for trial, key in [(scaled(1), 8), (scaled(1.0001), KEY), (draw, KEY)]:
        with pytest.raises(ValueError, match="another study"):
            fj.monte_carlo(trial, key, 9, checkpoint=tmp_path)
    np.testing.assert_array_equal(fj.load_study(tmp_path)[""], first)


def write_format_1(folder, values, version=1):
    """A store as another release wrote it. This pins format 1, and must not change."""
    leaves = [{"path": "", "dtype": "float32", "shape": [2]}]
    manifest = {"format": "fecg-jax study", "version": version, "key": [0, 7], "leaves": leaves}
    (folder / "study.json").write_text(json.dumps(manifest | {"trial": "0", "tracer": "other software"}))
    np.savez(folder / f"trials-{0:012d}-{len(values):012d}.npz", leaf_0=values.view(np.uint8))


def test_a_store_of_other_software_resumes_if_its_trials_replay(tmp_path):
    values = np.array(expected(60)["value"])
    values[49] = 99  # not replayed, so it shows that the store is used
    write_format_1(tmp_path, values[:50])
    with pytest.raises(ValueError, match="another study"):
        fj.monte_carlo(lambda key: 2 * draw(key)["value"], KEY, 60, checkpoint=tmp_path)
    assert_same(fj.monte_carlo(lambda key: draw(key)["value"], KEY, 60, checkpoint=tmp_path), values)


def test_a_later_format_and_a_foreign_folder_are_refused(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match="not an empty folder"):
        fj.monte_carlo(draw, KEY, 5, checkpoint=tmp_path)
    write_format_1(tmp_path, np.zeros((1, 2), np.float32), version=2)
    with pytest.raises(ValueError, match="upgrade"):
        fj.load_study(tmp_path)


STUDY = """
import sys, jax, fecg_jax as fj
from fecg_jax.studies import checkpoint
checkpoint._SAVE_EVERY = 0
trial = lambda key: (jax.random.key_data(key), jax.random.normal(key, (2000,)).mean())
fj.monte_carlo(trial, 7, 20_000, checkpoint=sys.argv[1], chunk_size=16)
"""


def test_resumes_after_sigkill(tmp_path):
    for parts in (1, 40):
        process, deadline = processes.start("-c", STUDY, tmp_path), time.monotonic() + 200
        while len(list(tmp_path.glob("trials-*"))) < parts and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        process.kill()
        process.communicate()
        assert 0 < len(fj.load_study(tmp_path)["0"]) < 20_000
    processes.finish(processes.start("-c", STUDY, tmp_path))
    keys = jax.vmap(lambda i: jax.random.key_data(jax.random.fold_in(KEY, i)))(np.arange(20_000))
    np.testing.assert_array_equal(fj.load_study(tmp_path)["0"], keys)


def test_a_study_of_extractions_that_were_stored_without_their_rank_goes_on(tmp_path):
    def trial(key):
        return {"one": fj.extract(jax.random.normal(key, (2, 50)), fj.methods.kurtosis()), "z": jax.random.uniform(key)}

    def as_first_released(key):
        return (result := trial(key)) | {"one": dataclasses.replace(result["one"], rank=None)}

    fj.monte_carlo(as_first_released, KEY, 4, checkpoint=tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    (tmp_path / "study.json").write_text(json.dumps(manifest | {"tracer": "the first release"}))
    resumed, fresh = fj.monte_carlo(trial, KEY, 6, checkpoint=tmp_path), fj.monte_carlo(trial, KEY, 6)
    np.testing.assert_allclose(resumed["one"].source, fresh["one"].source, atol=1e-5)
    np.testing.assert_array_equal(fj.load_study(tmp_path)["z"], fresh["z"])
    assert resumed["one"].rank.tolist() == fj.load_study(tmp_path)["one.rank"].tolist() == [-1] * 4 + [2] * 2


@pytest.mark.parametrize("size", [3, 300])
def test_trials_that_differ_only_in_a_nested_constant_are_two_studies(size, tmp_path):
    def solving(scale):
        matrix = np.eye(size, dtype=np.float32)
        matrix[size // 2, size // 2] = scale
        product = jax.jit(lambda v: matrix @ v)
        return lambda key: jax.scipy.sparse.linalg.cg(product, jnp.ones(size))[0][size // 2]

    np.testing.assert_allclose([fj.monte_carlo(solving(scale), KEY, 1)[0] for scale in (1, 2, 4)], [1, 0.5, 0.25], 1e-4)
    fj.monte_carlo(solving(1), KEY, 2, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another study"):
        fj.monte_carlo(solving(2), KEY, 4, checkpoint=tmp_path)


def test_data_is_neither_compiled_in_nor_kept(compilations):
    def study(fill):
        data = np.full(10**6, fill, np.float32)
        return fj.monte_carlo(
            lambda key: jnp.asarray(data)[jax.random.randint(key, (), 0, 10**6)], KEY, 2
        ), weakref.ref(data)

    study(1)
    compilations.clear()
    values, data = study(2)
    gc.collect()
    assert (values.tolist(), compilations, data()) == ([2, 2], [], None)
    assert not [array for array in jax.live_arrays() if array.size == 10**6]


def test_an_upgrade_that_changes_some_results_is_said_and_recorded(tmp_path):
    values = np.array(expected(70)["value"])
    values[[3, 9]] += 1
    write_format_1(tmp_path, values[:50])
    for trials in (60, 70):  # the second time it replays the trials of the new program
        with pytest.warns(UserWarning, match="6% of the 32 trials.*from trial 50 on"):
            assert_same(
                fj.monte_carlo(lambda key: draw(key)["value"], KEY, trials, checkpoint=tmp_path), values[:trials]
            )
    (change,) = json.loads((tmp_path / "study.json").read_text())["changes"]
    assert (change["from_trial"], change["differing"]) == (50, 2 / 32)


def test_if_most_trials_differ_after_an_upgrade_only_the_user_can_accept_it(tmp_path):
    def value(key):
        return draw(key)["value"]

    values = np.array(expected(60)["value"])
    values[:50] += 1
    write_format_1(tmp_path, values[:50])
    before = (tmp_path / "study.json").read_text()
    for trial in (value, lambda key: traced_call(value, key)):  # the chain's steps get no exemption
        with pytest.raises(ValueError, match=r"different trial.*100% of the 32.*accept_changes=True"):
            fj.monte_carlo(trial, KEY, 60, checkpoint=tmp_path)
    assert (tmp_path / "study.json").read_text() == before
    with pytest.warns(UserWarning, match="100% of the 32 trials.*from trial 50 on"):
        assert_same(fj.monte_carlo(value, KEY, 50, checkpoint=tmp_path, accept_changes=True), values[:50])
    # No trial of the accepted program is stored yet, but it is still told apart from any other.
    with pytest.raises(ValueError, match="another study"):
        fj.monte_carlo(lambda key: value(key) + 1, KEY, 60, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="100% of the 32 trials.*from trial 50 on"):
        assert_same(fj.monte_carlo(value, KEY, 60, checkpoint=tmp_path), values)


def test_a_tag_names_the_version_of_a_trial(tmp_path):
    fj.monte_carlo(draw, KEY, 3, checkpoint=tmp_path)
    for _ in range(2):
        assert_same(fj.monte_carlo(draw, KEY, 3, checkpoint=tmp_path, tag="one"), expected(3))
    for tag in ("two", None):
        with pytest.raises(ValueError, match=r"different tag \('one'\)"):
            fj.monte_carlo(draw, KEY, 3, checkpoint=tmp_path, tag=tag, accept_changes=True)


def test_a_rare_event_is_checked_on_more_trials(tmp_path):
    def rare(level):
        return lambda key: jax.random.uniform(key) < level

    low, high = (fj.monte_carlo(rare(level), KEY, 20_000) for level in (0.001, 0.003))
    assert 32 < np.flatnonzero(low != high)[0] < 2000
    fj.monte_carlo(rare(0.001), KEY, 20_000, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="2000 stored trials"):
        fj.monte_carlo(rare(0.003), KEY, 20_000, checkpoint=tmp_path)


def test_a_change_to_an_array_is_refused_although_no_replayed_trial_reads_it(tmp_path):
    def reading(table):
        return lambda key: jnp.asarray(table)[jax.random.randint(key, (), 0, len(table))]

    table = np.arange(1000, dtype=np.float32)
    assert 500 not in fj.monte_carlo(reading(table), KEY, 5, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="arrays that it uses have changed"):
        fj.monte_carlo(reading(np.where(table == 500, np.float32(0), table)), KEY, 5, checkpoint=tmp_path)


@pytest.mark.parametrize("wrap", [lambda trial: trial, jax.jit], ids=["plain", "jitted"])
def test_a_changed_number_is_refused_although_every_replayed_trial_agrees(tmp_path, wrap):
    def clipped(level):
        return wrap(lambda key: jnp.minimum(jax.random.normal(key), level))

    assert fj.monte_carlo(clipped(4.0), KEY, 40, checkpoint=tmp_path).max() < 4
    fj.monte_carlo(clipped(4.0), KEY, 50, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="numbers or arrays that it uses have changed"):
        fj.monte_carlo(clipped(4.5), KEY, 60, checkpoint=tmp_path)


def test_a_checkpoint_sees_a_step_as_it_is_now(tmp_path):
    class Step:
        gain = 1.0

        def __call__(self, key):
            return self.gain * jax.random.normal(key)

    step = Step()
    trial = partial(traced_call, step)
    first = fj.monte_carlo(trial, KEY, 5, checkpoint=tmp_path / "first")
    step.gain = 2.0
    with pytest.raises(ValueError, match="another study"):
        fj.monte_carlo(trial, KEY, 5, checkpoint=tmp_path / "first")
    assert_same(fj.monte_carlo(trial, KEY, 5, checkpoint=tmp_path / "second"), 2 * first)


@pytest.mark.parametrize(("trials", "width"), [(37, None), (1025, None), (100_000, None), (100_000, 300)])
def test_an_accelerator_runs_whole_batches_and_little_padding(trials, width):
    with route("cuda"):
        layout = Program(draw, KEY, None, None).layout(trials, width, None)
    assert layout.width > 1
    assert layout.chunk_size % layout.width == 0
    assert -trials % layout.chunk_size <= 0.01 * trials


def test_resuming_removes_what_a_killed_writer_left(tmp_path):
    fj.monte_carlo(draw, KEY, 3, checkpoint=tmp_path)
    for name in (".trials-000000000003-000000000009.npz.partial", ".study.json.1.partial"):
        (tmp_path / name).write_bytes(b"PK")
    fj.monte_carlo(draw, KEY, 3, checkpoint=tmp_path)
    assert not list(tmp_path.glob("*.partial"))


def test_the_width_on_an_accelerator_costs_no_compilation(compilations):
    fj.monte_carlo(draw, KEY, 3)
    compilations.clear()
    with route("cuda"):
        for _ in range(2):
            fj.monte_carlo(lambda key: jax.random.normal(key, (7, 7)).sum(), KEY, 3)
    assert len(compilations) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_process_is_told_why_it_cannot_compute():
    script = """
import os, signal, jax, fecg_jax as fj
fj.monte_carlo(jax.random.normal, 0, 2)
if not os.fork():
    signal.alarm(20)
    try:
        fj.monte_carlo(jax.random.uniform, 0, 2)
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    assert "spawn" in processes.finish(processes.start("-c", script))


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"from_contrast", "from_objective", "gradient_ascent"}))
def test_a_method_can_be_pickled(name):
    copy = pickle.loads(pickle.dumps(METHODS[name]))
    assert (copy.name, fingerprint(copy)) == (METHODS[name].name, fingerprint(METHODS[name]))
