"""A caller's own steps, known maternal beats, and a judge of the caller's own."""

import dataclasses
import pickle
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from jaxtyping import TypeCheckError

import fecg_jax as fj
from fecg_jax.chain.rhythm.beats import packed


@pytest.fixture(scope="module")
def truth():
    return fj.simulate.abdominal(1)


def until(seconds, rhythm, *given):
    verdict = fj.steps.believe_all(rhythm, *given)
    return verdict._replace(believed=verdict.believed & (rhythm.beats < seconds))


def test_a_step_is_used_everywhere_and_new_weights_compile_nothing(truth, tmp_path, compilations):
    x, chain = np.asarray(truth.signals), fj.Chain(judge=Partial(until, 20.0))
    assert jax.tree.leaves(chain) == [20.0]
    fj.io.write(tmp_path / "a.npz", fj.io.Recording(x, truth.fs, tuple("ABCD"), ("uV",) * 4))
    monitor, slots = fj.Monitor(truth.fs, 4, chain=chain), np.asarray(fj.detect(x, truth.fs, chain=chain).fetal_slots)
    (outcome,) = fj.io.analyze_files([tmp_path / "a.npz"], tmp_path / "out", chain=chain, report=False)
    live = [*monitor.push(x).fetal_beats, *monitor.finish().fetal_beats]
    for beats in (slots[slots >= 0], fj.analyze(truth, chain=chain).fetal_beats, outcome.summary["fetal_beats"], live):
        np.testing.assert_allclose(beats, truth.fetal_beats[truth.fetal_beats < 20_000], atol=20)
    compilations.clear()
    assert 9000 < fj.analyze(truth, chain=fj.Chain(judge=Partial(until, 10.0))).fetal_beats[-1] < 10_000
    assert not compilations


def test_the_chain_is_a_frozen_pytree_that_can_be_pickled():
    chain = pickle.loads(pickle.dumps(fj.Chain()))
    jax.tree.map(np.testing.assert_array_equal, chain, fj.Chain())
    assert jax.tree.structure(jax.tree.map(lambda leaf: 2 * leaf, chain)) == jax.tree.structure(fj.Chain())
    with pytest.raises(dataclasses.FrozenInstanceError):
        chain.cancel = None
    with pytest.raises(ValueError, match="`judge` must be a function"):
        fj.Chain(judge="mine.npz")


WRONG = {
    "`cancel` returned an array.*must return a steps.Residual": {"cancel": lambda leads, *_: leads.signals},
    "`cancel`.*`band`.*samples = 15000": {
        "cancel": lambda *given: (one := fj.steps.cancel(*given))._replace(band=one.wide)
    },
    "`judge` returned None": {"judge": lambda *_: None},
    "`judge`.*`believed`.*bool": {
        "judge": lambda *given: (one := fj.steps.believe_all(*given))._replace(believed=one.confidence)
    },
    "`judge`.*slots = 385": {"judge": lambda *given: jax.tree.map(lambda leaf: leaf[1:], fj.steps.believe_all(*given))},
}


@pytest.mark.parametrize("cause", WRONG)
def test_a_wrong_result_names_its_step(truth, cause):
    with pytest.raises(ValueError, match=cause):
        fj.analyze(truth, chain=fj.Chain(**WRONG[cause]))


def test_the_shapes_in_the_annotations_are_checked_here():
    with pytest.raises(TypeCheckError):
        packed(jnp.zeros(3), jnp.ones(4, bool))


def test_known_maternal_beats_are_cancelled_wherever_in_the_qrs_they_lie():
    made = fj.simulate.abdominal(2, 130, snr_db=10)
    given = made.maternal_beats + np.random.default_rng(0).integers(5, 20, len(made.maternal_beats))
    known, plain = fj.analyze(made, maternal_beats=np.append(given[given < 130_000], -1)), fj.analyze(made)
    np.testing.assert_array_equal(known.maternal_beats, given[given < 130_000])
    np.testing.assert_allclose(known.fetal_beats, plain.fetal_beats, atol=4)
    assert np.std(known.fetal_ecg - made.fetal_ecg) < 1.1 * np.std(plain.fetal_ecg - made.fetal_ecg)
    assert np.std(fj.analyze(made, maternal_beats=[]).fetal_ecg) > 0.8 * np.std(
        made.maternal_ecg
    )  # nothing is cancelled
    for wrong, cause in ((given / made.fs, "not seconds"), (2 * given, "130000 samples"), ([given], "shape")):
        with pytest.raises(ValueError, match=cause):
            fj.analyze(made, maternal_beats=wrong)


@pytest.mark.slow
def test_a_judge_adapts_to_a_population_and_stays_sober(tmp_path):
    def made(seed, **options):  # so fast and broad that the shipped judge takes it for the mother's flutter
        return fj.simulate.abdominal(
            seed,
            15,
            weeks=38,
            **{"snr_db": 5, "qrs_ms": 120, "variability": 0.002, "fetal_bpm": 290, "maternal_bpm": 75} | options,
        )

    def mean_f1(judge, **options):
        many, chain = [made(seed, **options) for seed in range(20, 30)], fj.Chain(judge=judge)
        return np.mean(
            [
                fj.metrics.score_beats(fj.analyze(one, chain=chain).fetal_beats, one.fetal_beats, one.fs).f1
                for one in many
            ]
        )

    judge = fj.steps.fit_judge([(one.signals, one.fs, one.fetal_beats) for one in map(made, range(12))])
    fj.steps.save_judge(judge, tmp_path / "mine.npz")
    loaded = fj.steps.load_judge(tmp_path / "mine.npz")
    jax.tree.map(np.testing.assert_array_equal, loaded, judge)
    assert mean_f1(loaded) > mean_f1(fj.Chain().judge) + 0.1
    assert mean_f1(loaded, qrs_ms=40, fetal_bpm=140) > 0.98
    assert not any(fj.analyze(made(seed, fetus=False), chain=fj.Chain(judge=loaded)).found for seed in range(20))


def test_bad_recordings_and_files_are_refused(truth, tmp_path):
    with pytest.raises(ValueError, match=r"recording 0.*not seconds"):
        fj.steps.fit_judge([(truth.signals, truth.fs, truth.fetal_beats / truth.fs)])
    fj.steps.save_judge(fj.Chain().judge, path := tmp_path / "judge.npz")
    stored, whole = dict(np.load(path)), path.read_bytes()
    assert (stored["format"], stored["version"]) == ("fecg-jax judge", 3)
    changes = {
        "upgrade": {"version": 4},
        "features that this release lacks": {"beat_features": np.append(stored["beat_features"][1:], "later")},
        "not a judge": {"format": "other"},
        "damaged": {"beat_bias": np.array([print])},
    }
    for cause, change in (changes | {"do not fit": {"beat_bias": np.zeros(2)}}).items():
        np.savez(path, **stored | change)
        with pytest.raises(ValueError, match=cause):
            fj.steps.load_judge(path)
    path.write_bytes(whole[:2000])
    with pytest.raises(ValueError, match="damaged"):
        fj.steps.load_judge(path)
    for at in range(0, len(whole), 97):  # a changed byte is either harmless or reported with the documented error
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        with suppress(ValueError):
            jax.tree.map(np.testing.assert_array_equal, fj.steps.load_judge(path), fj.Chain().judge)
