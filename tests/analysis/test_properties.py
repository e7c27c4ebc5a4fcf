"""What the verdict must not depend on."""

import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax._runtime.layout import route
from fecg_jax.steps import Settings

FS = 1000


def simulate(seed, seconds=15, **options):
    made = fj.simulate.abdominal(seed, 15, FS, weeks=38, **{"snr_db": 0} | options)
    return np.asarray(made.signals)[:, : seconds * FS], made.fetal_beats[made.fetal_beats < seconds * FS]


def beats(x, **options):
    return fj.analyze(x, FS, **options).fetal_beats


def f1(found, truth):
    return fj.metrics.score_beats(found, truth, FS).f1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_padding_is_no_evidence(seed):
    x, truth = simulate(seed, 7 + 2 * seed, snr_db=-3)
    plain = fj.analyze(x, FS)
    assert f1(plain.fetal_beats, truth) > 0.9
    for seconds in (25, 52):  # a strip, 30 s and a minute are three different programs
        padded = fj.analyze(np.pad(x, ((0, 0), (0, seconds * FS - x.shape[1])), constant_values=np.nan), FS)
        np.testing.assert_allclose(padded.fetal_beats, plain.fetal_beats, atol=2)
        np.testing.assert_allclose(padded.confidence, plain.confidence, atol=0.05)
    np.testing.assert_array_equal(beats(x, settings=Settings(segment=30)), plain.fetal_beats)


@pytest.mark.parametrize("seed", range(4))
def test_a_gap_is_no_evidence_either_way(seed):
    def apart(x):
        return np.hstack([x[:, : 7 * FS], np.full((4, 38 * FS), np.nan), x[:, 7 * FS :]])

    x, truth = simulate(seed)
    assert f1(beats(apart(x)), np.where(truth < 7 * FS, truth, truth + 38 * FS)) > 0.96
    assert not len(beats(apart(simulate(seed, fetus=False)[0])))


@pytest.mark.parametrize("seed", range(6))
def test_the_order_sign_and_scale_of_the_leads_change_nothing(seed):
    rng, (x, _) = np.random.default_rng(seed), simulate(seed, snr_db=-8)
    wired = x[rng.permutation(4)] * rng.choice([-1, 1], (4, 1)) * 10 ** rng.uniform(-3, 3, (4, 1))
    np.testing.assert_allclose(beats(wired), beats(x), atol=1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_more_leads_are_never_worse(seed):
    made = fj.simulate.abdominal(seed, 15, 250, 64, weeks=26)
    x, noise = np.asarray(made.signals), 10 * np.random.default_rng(seed).normal(size=(60, 3750))
    few, many, useless = (
        fj.metrics.score_beats(fj.analyze(leads, 250).fetal_beats, made.fetal_beats, 250).f1
        for leads in (x[::16], x, np.vstack([noise, x[::16]]))
    )
    assert min(many, useless) >= few - 0.02  # a beat at an end
    assert many > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bigeminy", "trigeminy", "2:1-block", "complete-block", "tachycardia", "no order"])
def test_an_irregular_rhythm_is_no_reason_to_doubt_a_clear_qrs(kind):
    for seed in range(3):
        times = np.cumsum(np.random.default_rng(seed).uniform(0.28, 0.7, 200))
        times = times if kind == "no order" else np.asarray(fj.simulate.rhythm(seed, kind))[:200]
        made = fj.simulate.abdominal(seed, weeks=38, snr_db=8, fetal_times=times)
        analysis = fj.analyze(made)
        score = fj.metrics.score_beats(analysis.fetal_beats, made.fetal_beats, FS)
        assert (score.f1 > 0.97, score.precision > 0.98, np.median(analysis.confidence) > 0.9) == (True,) * 3, score


@pytest.mark.slow
def test_a_faint_mother_is_not_taken_for_the_fetus_and_a_lone_heart_is_called_so():
    for seed in range(4):
        made = fj.simulate.abdominal(seed, weeks=38, snr_db=15)
        alone, hers = np.asarray(made.signals - made.maternal_ecg), np.asarray(made.maternal_ecg)
        for scale in (0.3, 0.1):
            assert f1(beats(alone + scale * hers), made.fetal_beats) > 0.95
        assert "only one heart" in fj.analyze(alone, FS).reason
        assert f1(beats(alone, maternal_beats=[]), made.fetal_beats) >= 0.99


@pytest.mark.slow
def test_an_accelerators_route_gives_the_same_beats():
    recordings = [simulate(seed, snr_db=snr_db)[0] for seed, snr_db in enumerate((10, -6, -10, -14))]
    credulous = fj.Chain(judge=fj.steps.believe_all)
    in_turn = [beats(x, chain=credulous) for x in recordings]
    with route("cuda"):
        for x, expected in zip(recordings, in_turn, strict=True):
            np.testing.assert_allclose(beats(x, chain=credulous), expected, atol=1)
