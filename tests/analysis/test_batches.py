"""`analyze` in the accelerator's layout, which runs its segments in batches, and under JAX's debugging switch."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax._runtime import batches, devices
from fecg_jax.analysis import excerpts

SHORT = fj.steps.Settings(segment=15)


@pytest.fixture(scope="module")
def truth():
    return fj.simulate.abdominal(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_batch_kernel_gives_the_beats_of_single_segments(monkeypatch):
    faint = fj.simulate.abdominal(1, snr_db=-8)
    x = np.asarray(faint.signals)[:, :40_000]
    plain, calls, together = fj.analyze(x, 1000, settings=SHORT), [], excerpts._together
    monkeypatch.setenv("FECG_LAYOUT", "accelerator")
    monkeypatch.setattr(excerpts, "_together", lambda batch, *rest: calls.append(len(batch)) or together(batch, *rest))
    batched = fj.analyze(x, 1000, settings=SHORT)
    assert calls == [3]
    assert fj.metrics.score_beats(batched.fetal_beats, faint.fetal_beats[faint.fetal_beats < 40_000], 1000).f1 > 0.95
    np.testing.assert_allclose(batched.fetal_beats, plain.fetal_beats, atol=1)
    np.testing.assert_allclose(batched.fetal_ecg, plain.fetal_ecg, atol=0.05)


class Planned:
    """A compiled batch that needs some megabytes for each item. The real kernel has its own, slow test."""

    def __init__(self, call, megabytes, sizes=None):
        self.call, self.size, self.megabytes, self.sizes = call, len(call.arguments[1][0]), megabytes, sizes

    def memory_analysis(self):
        scratch = self.size * self.megabytes * 2**20
        return SimpleNamespace(argument_size_in_bytes=0, output_size_in_bytes=0, temp_size_in_bytes=scratch)

    def __call__(self, job, chunk):
        frame, fetuses = self.call.static[1]
        self.sizes.append(len(chunk[0]))
        each = [excerpts.detect_excerpt(excerpts.Excerpt(x, frame.fs), job, fetuses, frame) for x in chunk[0]]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def test_batches_fit_the_memory_that_the_compiler_plans_and_share_one_program(truth, monkeypatch):
    x, sizes = np.tile(truth.signals, 5)[:, :290_000], []  # six segments
    plain = fj.analyze(x, truth.fs)
    monkeypatch.setattr(excerpts, "Batches", partial(batches.Batches, compile=lambda call: Planned(call, 10, sizes)))
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    for megabytes, held, expected in ((2**20, 2**26, [8]), (50, 2**26, [4, 4]), (2**20, 2**20, [4, 4])):
        monkeypatch.setattr(batches, "work_space", lambda megabytes=megabytes: megabytes * 2**20)
        monkeypatch.setattr(excerpts, "_HELD_SAMPLES", held)
        sizes.clear()
        np.testing.assert_array_equal(fj.analyze(x, truth.fs).fetal_beats, plain.fetal_beats)
        fj.analyze(truth)  # a single minute is no batch
        assert sizes == expected


def test_a_size_that_the_compiler_refuses_is_reduced(monkeypatch):
    def compiler(call):
        if len(call.arguments[1][0]) > 20:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: ran out of memory")
        return Planned(call, 1)

    monkeypatch.setattr(batches, "work_space", lambda: 10 * 2**20)
    work = batches.Batches(None, None, None, lambda numbers: (numbers,), compiler)
    assert [work.fitting_size(count) for count in (1, 7, 15, 300)] == [1, 7, 8, 8]


def test_a_batch_that_fails_warns_with_the_cause(truth, monkeypatch):
    def fail(*_):
        raise MemoryError("the device is full")

    x = np.tile(truth.signals, 2)
    plain = fj.analyze(x, truth.fs)
    monkeypatch.setattr(excerpts, "Batches", fail)
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    with pytest.warns(UserWarning, match="one at a time.*MemoryError: the device is full"):
        np.testing.assert_array_equal(fj.analyze(x, truth.fs).fetal_beats, plain.fetal_beats)


@pytest.mark.slow
def test_without_jit_a_users_step_sees_concrete_values(truth, tmp_path):
    def judge(rhythm, *given):
        counts.append(int((rhythm.beats < 60).sum()))
        return fj.steps.Verdict(rhythm.beats < 60, 0 * rhythm.beats + 1, np.zeros(len(rhythm.beats), np.int32))

    x, counts = np.tile(truth.signals, 2), []
    with jax.disable_jit():
        plain, mine = fj.analyze(x, truth.fs), fj.analyze(truth, chain=fj.Chain(judge=judge))
    np.testing.assert_array_equal(plain.fetal_beats, fj.analyze(x, truth.fs).fetal_beats)
    assert counts == [len(mine.fetal_beats)] == [len(truth.fetal_beats)]
    fj.io.write(tmp_path / "a.npz", fj.io.Recording(np.asarray(truth.signals), truth.fs, tuple("ABCD"), ("uV",) * 4))
    with jax.disable_jit():
        list(fj.io.analyze_files([tmp_path / "a.npz"], tmp_path / "out", chain=fj.Chain(judge=judge), report=False))
    assert counts == [len(truth.fetal_beats)] * 2


def test_a_reason_that_the_package_does_not_know_counts_as_noise(truth):
    def judge(rhythm, *_):
        doubt = np.where(rhythm.beats < 40, fj.Status.STALLED, 1000).astype(np.int32)
        return fj.steps.Verdict(rhythm.beats < 20, 0 * rhythm.beats + 1, doubt)

    with jax.disable_jit():
        assert fj.analyze(truth, chain=fj.Chain(judge=judge)).lost_reasons == ("noise",)
