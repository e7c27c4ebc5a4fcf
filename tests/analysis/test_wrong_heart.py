"""Conditions in which the chain could report the wrong heart, or the right one at a wrong rate."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import fecg_jax as fj
from bench import cases, impostors
from bench.accuracy.scoring import outcomes
from fecg_jax.analysis.dropouts import dropouts

FS, TIME = 1000, np.arange(60_000) / 1000


@pytest.fixture(scope="module")
def truth():
    return fj.simulate.abdominal(1)


def f1(analysis, beats):
    return fj.metrics.score_beats(analysis.fetal_beats, beats, analysis.fs).f1


def hum(hertz, harmonics, drift=0.0):
    cycles = np.cumsum(hertz + drift * np.sin(TIME / 5)) / FS
    return np.array([[1], [-0.7], [0.5], [0.8]]) * sum(np.sin(2 * np.pi * k * cycles + k) for k in harmonics)


@pytest.mark.slow
@pytest.mark.parametrize("bpm", [30, 35, 39, 44])
def test_a_very_slow_fetus_has_its_true_rate(bpm):
    case = cases.fetus_at(bpm, bpm)
    analysis = fj.analyze(case.signals, FS)
    assert analysis.fetal_bpm == pytest.approx(bpm, rel=0.05)
    assert f1(analysis, case.beats) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("bpm", [18, 22, 25, 27])
def test_a_fetus_below_the_limit_gets_no_false_beats(bpm):
    case = cases.fetus_at(bpm, bpm)
    assert not fj.metrics.score_beats(fj.analyze(case.signals, FS).fetal_beats, case.beats, FS).false_positives


@pytest.mark.parametrize("hertz", [16.7, 23.3, 41.0])
def test_hum_at_any_frequency_is_removed_and_is_no_fetus(truth, hertz):
    added = 30 * hum(hertz, range(1, 7), 0.04)
    assert not fj.analyze(np.asarray(truth.signals - truth.fetal_ecg) + added, FS).found
    plain, humming = fj.analyze(truth), fj.analyze(np.asarray(truth.signals) + added, FS)
    assert f1(humming, truth.fetal_beats) > 0.98
    assert np.std(humming.fetal_ecg - plain.fetal_ecg) < 0.15 * added.std()


@pytest.mark.parametrize("bpm", [160, 180, 200])
def test_the_t_wave_of_a_fast_heart_is_not_removed_as_hum(bpm):
    """Above 2 Hz the band-pass filter has a gain of over 0.98, so it hardly changes these beats."""
    child = np.asarray(fj.simulate.abdominal(0, fetal_bpm=bpm, t_height=0.25).fetal_ecg)
    filtered = np.asarray(fj.analyze(child, FS, maternal_beats=[]).fetal_ecg)
    change = (filtered - child)[:, 5000:-5000]
    assert np.all(change.std(axis=1) < 0.1 * child.std(axis=1))


def test_strong_hum_in_the_band_of_the_t_wave_is_removed(truth):
    added = 60 * hum(8.3, [1])
    plain, humming = fj.analyze(truth), fj.analyze(np.asarray(truth.signals) + added, FS)
    assert np.std(humming.fetal_ecg - plain.fetal_ecg) < 0.15 * added.std()


def test_hum_from_a_wrong_sampling_rate_is_removed_and_warned_of(truth):
    """A recording of 1024 Hz that is said to be of 1000 Hz has its 60 Hz hum at 58.6 Hz."""
    with pytest.warns(UserWarning, match="1024 Hz"):
        analysis = fj.analyze(np.asarray(truth.signals) + 60 * hum(60 * 1000 / 1024, [1]), FS)
    assert f1(analysis, truth.fetal_beats) > 0.98


@pytest.mark.parametrize("seconds", [20, 27])
def test_loud_noise_is_masked_and_costs_only_its_own_stretch(truth, seconds):
    x, clean = np.array(truth.signals), truth.fetal_beats[truth.fetal_beats > seconds * FS]
    x[:, : seconds * FS] += 3000 * np.random.default_rng(0).normal(size=(4, seconds * FS))
    analysis = fj.analyze(x, FS)
    assert (analysis.lost_reasons, f1(analysis, clean) > 0.97) == (("noise",), True)


def test_spikes_in_every_second_are_removed(truth):
    x = np.array(truth.signals)
    x[:, np.random.default_rng(0).integers(60_000, size=300)] += 2000
    assert f1(fj.analyze(x, FS), truth.fetal_beats) > 0.97


def test_maternal_beats_are_detected_where_none_were_given(truth):
    x, given = np.tile(truth.signals, 2), truth.maternal_beats[truth.maternal_beats < 40_000]
    analysis = fj.analyze(x, FS, maternal_beats=given)
    np.testing.assert_array_equal(analysis.maternal_beats[: len(given)], given)
    assert f1(analysis, np.append(truth.fetal_beats, truth.fetal_beats + 60_000)) > 0.98


def test_lost_packets_are_a_fault_of_the_recording_and_no_early_beats(truth):
    starts = np.array([9000, 21_000, 33_500, 47_000])
    with pytest.warns(UserWarning, match="dropped samples"):
        analysis = fj.analyze(np.delete(truth.signals, starts[:, None] + np.arange(120), axis=1), FS)
    assert analysis.lost_reasons == ("lost samples",) * 4
    np.testing.assert_allclose(analysis.lost.mean(axis=1), starts - 120 * np.arange(4), atol=400)
    assert "lost samples" not in fj.analyze(fj.simulate.abdominal(2, premature=0.08)).lost_reasons


def test_beats_that_are_missed_in_both_hearts_are_no_lost_packet():
    fetal, maternal = 0.34 * np.arange(90), 0.7 * np.arange(44)
    fetal, maternal = np.delete(fetal, [31, 33, 35, 37, 41, 43, 45, 47]), np.delete(maternal, 20)
    assert not len(dropouts(fetal, maternal))


def test_explain_names_the_veto_and_agrees_with_analyze(truth):
    beats = fj.steps.explain(truth)
    np.testing.assert_allclose(beats.time_s[beats.accepted] * FS, fj.analyze(truth).fetal_beats, atol=1)
    refused = fj.steps.explain(truth, settings=fj.steps.Settings(min_margin=100))
    assert refused.not_fetal.all()
    assert not refused.mother_hidden.any()
    for table in (beats, refused):
        np.testing.assert_array_equal(table.accepted, ~table[list(fj.steps.Vetoes._fields)].any(axis=1))


@pytest.mark.slow
def test_a_rhythm_that_is_taller_than_a_doubtful_mother_is_refused(truth):
    def doubtful_mother(leads, settings):
        beats, ones = np.full(200, fj.steps.EMPTY), np.ones(len(leads.measured))
        beats[: len(truth.maternal_beats)] = truth.maternal_beats / FS
        return fj.steps.Rhythm(*map(jnp.asarray, (beats, 4.5 * ones, 4.5 * ones, ones)))  # an SNR of 4.5

    chain = fj.Chain(find_mother=doubtful_mother)
    small, tall = (fj.steps.explain(truth.signals + k * truth.fetal_ecg, FS, chain=chain) for k in (-0.5, 20))
    assert not small.mother_hidden.any()
    assert tall.mother_hidden.all()


@pytest.mark.parametrize("version", [1, 2])
def test_a_judge_of_an_earlier_format_still_works(truth, version):
    chain = fj.Chain(judge=fj.steps.load_judge(Path(__file__).parents[1] / "stored" / f"judge-{version}.npz"))
    assert f1(fj.analyze(truth, chain=chain), truth.fetal_beats) > 0.99
    assert not fj.analyze(np.asarray(truth.signals - truth.fetal_ecg), FS, chain=chain).found


def test_a_migrated_judge_computes_what_it_did_with_its_dropped_feature_at_the_typical_value():
    path = Path(__file__).parents[1] / "stored" / "judge-2.npz"
    old, new = np.load(path), fj.steps.load_judge(path).weights.beat
    x = np.random.default_rng(0).normal(size=28).astype(np.float32)
    hidden = np.maximum(np.insert(x, 10, 1) @ old["beat_inner"] + old["beat_bias"], 0)  # row 10 was "measured"
    found = np.maximum(x @ new.inner + new.bias, 0) @ new.outer + new.offset
    assert found == pytest.approx(hidden @ old["beat_outer"] + old["beat_offset"], rel=1e-4)


@pytest.mark.slow
def test_labels_that_are_late_are_refused(truth):
    late = truth.fetal_beats[:-1] + 150
    with pytest.raises(ValueError, match=r"match no tracked beats.*1[45]\d ms late"):
        fj.steps.fit_judge([(truth.signals, FS, late)])


@pytest.mark.slow
def test_the_p_waves_of_a_heart_block_are_no_fetus(data):
    assert not fj.analyze(fj.io.read(data / "troubles" / "heart-block.hea")).found


def test_a_few_artefacts_are_no_mother_for_a_fast_adult_heart(data):
    assert not fj.analyze(fj.io.read(data / "cinc2011" / "2518132.hea", channels="I,II,V1,V5")).found


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fetus_that_is_slower_than_a_fast_mother_is_not_cancelled_in_her_place(data):
    recording, beats = fj.io.read(data / "troubles/swapped.hea"), fj.io.read_beats(data / "troubles/swapped.fqrs")
    analysis = fj.analyze(recording)
    assert analysis.maternal_bpm == pytest.approx(120, abs=2)
    assert not analysis.found or fj.metrics.score_beats(analysis.fetal_beats, beats, recording.fs).f1 > 0.95


@pytest.mark.slow
def test_second_rhythms_that_training_never_saw_seldom_pass_for_a_fetus(data):
    many = [impostors.impostor(kind, seed, 15, 4) for kind in impostors.KINDS for seed in range(20)]
    assert sum(fj.analyze(case.signals, case.fs).found for case in many) <= 8  # of 160; see docs/accuracy.md


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_hearts_are_never_swapped(data):
    faint = [cases.with_faint_mother(case, 0.01) for case in cases.annotated("cinc2013")]
    assert outcomes(faint)[3] == 0
    assert float(outcomes(faint, maternal_beats=[])[1]) >= 99
