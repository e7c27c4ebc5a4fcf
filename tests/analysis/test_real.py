import numpy as np
import pytest
from scipy import signal

import fecg_jax as fj
from bench import cases

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def f1(recording, reference, channels=None):
    leads = fj.io.read(recording, channels=channels)
    return fj.metrics.score_beats(
        fj.analyze(leads.signals, leads.fs).fetal_beats, fj.io.read_beats(reference), leads.fs
    ).f1


@pytest.mark.parametrize(("channels", "mean", "least"), [(None, 0.997, 0.95), ("1-2", 0.992, 0.9)])
def test_cinc2013(data, channels, mean, least):
    records = [path for path in sorted(data.glob("cinc2013/*.hea")) if path.stem not in ("a33", "a38")]
    scores = [f1(path, path.with_suffix(".fqrs"), channels) for path in records]
    assert len(scores) == 35
    assert np.mean(scores) >= mean
    assert min(scores) >= least


@pytest.mark.parametrize("name", ["r01", "r04", "r08"])
def test_adfecgdb(data, name):
    assert f1(data / f"adfecgdb/{name}.edf", data / f"adfecgdb/{name}.edf.qrs") >= 0.998


def test_no_singleton_gets_a_twin(data):
    singletons = [fj.io.read(data / "adfecgdb/r04.edf"), *cases.annotated("cinc2013")]
    assert not any(fj.analyze(one.signals, one.fs, fetuses=2).twin for one in singletons)


def test_all_beats_of_daisy(daisy):
    x, fetus = daisy
    beats = signal.find_peaks(np.abs(fetus), height=3, distance=50)[0]
    assert fj.metrics.score_beats(fj.analyze(x, 250).fetal_beats, beats, 250)[:3] == (22, 0, 0)


@pytest.mark.parametrize("name", ["ecgca300", "ecgca900"])
def test_nifecgdb_has_a_fetus_on_the_abdomen_and_none_on_the_chest(data, name):
    path = data / f"nifecgdb/{name}.edf"
    whole, chest = (fj.analyze(fj.io.read(path, channels=leads).signals, 1000) for leads in ("2-5", "Thorax*"))
    assert whole.maternal_bpm + 25 < whole.fetal_bpm < 180
    # The annotations of her beats skip some, so only those that they have can be checked.
    assert fj.metrics.score_beats(whole.maternal_beats, fj.io.read_beats(f"{path}.qrs"), 1000).sensitivity > 0.99
    assert not chest.found


def test_nifeadb_has_a_plausible_rate(data):
    analysis = fj.analyze(fj.io.read(data / "nifeadb/ARR_07", channels="2-5").signals, 500)
    assert analysis.maternal_bpm + 25 < analysis.fetal_bpm < 180
    assert analysis.coverage > 0.9


def scores(many):
    return [fj.metrics.score_beats(fj.analyze(one.signals, one.fs).fetal_beats, one.beats, one.fs) for one in many]


def test_labour(data):
    r02, r05, r11 = scores(cases.annotated("labour"))
    assert min(r02.f1, r05.f1) >= 0.999
    assert r11.f1 >= 0.9


def mean_f1_and_precision(results):
    return np.mean([one.f1 for one in results]), sum(one[0] for one in results) / sum(sum(one[:2]) for one in results)


CHANGED = {
    "10 s": (lambda case, rng: cases.cut(case, rng.uniform(0, 50), 10), 0.985, 0.985),
    "6 s": (lambda case, rng: cases.cut(case, rng.uniform(0, 54), 6), 0.92, 0.985),
    "38 s missing": (lambda case, rng: cases.with_gap(case, rng.uniform(3, 19), 38), 0.98, 0.985),
    "bigeminy": (lambda case, rng: cases.in_pattern(case, rng, cases.BIGEMINY), 0.9, 0.97),
    "trigeminy": (lambda case, rng: cases.in_pattern(case, rng, cases.TRIGEMINY), 0.9, 0.97),
    "a faint mother": (lambda case, rng: cases.with_faint_mother(case, 0.3), 0.95, 0.97),
}


@pytest.mark.parametrize("change", CHANGED)
def test_cinc2013_at_other_lengths_and_rhythms(data, change):
    (changed, *least), rng = CHANGED[change], np.random.default_rng(0)
    figures = mean_f1_and_precision(scores(changed(case, rng) for case in cases.annotated("cinc2013")))
    assert np.all(np.greater_equal(figures, least)), figures


def test_ninfea_whose_beats_are_model_labelled(data):
    results = scores(cases.of_leads(case, range(24)) for case in cases.annotated("ninfea"))
    assert min(one.f1 for one in results) >= 0.95  # record 9 is a bigeminy


def test_fecgsyn(data):
    single = [
        cases.of_leads(case, cases.FECGSYN_LEADS[4])
        for case in cases.annotated("fecgsyn")
        if cases.twin_of(case) is None
    ]
    results = scores(single)
    assert mean_f1_and_precision(results)[1] >= 0.97
    # At 0 dB the noise can hide the mother, and then nothing is believed.
    assert np.mean([one.f1 for case, one in zip(single, results, strict=True) if "00db" not in case.name]) >= 0.95
    assert not any(fj.analyze(case.signals[::2], case.fs).found for case in cases.empty_wombs())


def test_a_cancelled_mother(data):
    alone = [cases.without_mother(case) for case in cases.annotated("cinc2013")]
    told = [fj.analyze(case.signals, case.fs, maternal_beats=[]).fetal_beats for case in alone]
    assert (
        np.mean(
            [fj.metrics.score_beats(beats, case.beats, case.fs).f1 for beats, case in zip(told, alone, strict=True)]
        )
        >= 0.99
    )
    assert not [case.name for case, one in zip(alone, scores(alone), strict=True) if one.precision < 0.97]


def test_no_real_record_is_told_to_check_its_rate(data):
    records = cases.annotated("cinc2013") + cases.annotated("labour")
    records += [cases.of_leads(case, range(24)) for case in cases.annotated("ninfea")]
    assert not [
        (case.name, note)
        for case in records
        for note in fj.analyze(case.signals, case.fs).warnings
        if "sampling rate" in note
    ]


def test_no_adult_has_a_fetus(data):
    minutes = [cases.cut(case, 0, 60) for folder in ("mitdb", "qtdb") for case in cases.adults(folder)]
    assert not [case.name for case in minutes if fj.analyze(case.signals, case.fs).found]


def test_a_tense_muscle_is_no_fetus(data):
    """Two adults have sharp spikes of their own at a fetal rate. Those who are set aside get simulated motor units."""
    rng, adults = np.random.default_rng(0), cases.adults("qtdb")
    tense = [case for case in adults if case.name in ("sel52", "sel871")]
    tense += [cases.with_motor_units(cases.cut(case, 0, 60), rng) for case in adults * 4 if case.unseen]
    assert not [case.name for case in tense if fj.analyze(case.signals, case.fs).found]


FAULTS = {
    "spikes": (lambda case, rng: cases.with_spikes(case, rng, 0.1), 0.95, 0.99),
    "one lead": (lambda case, rng: case._replace(signals=case.signals[rng.integers(4)][None]), 0.76, 0.98),
    "125 Hz": (lambda case, rng: cases.at_rate(case, 125), 0.98, 0.99),
    "a hole": (lambda case, rng: cases.with_hole(case, rng, 4)[0], 0.98, 0.99),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_cinc2013_with_a_fault(data, fault):
    (spoil, f1, precision), rng = FAULTS[fault], np.random.default_rng(0)
    results = scores(spoil(case, rng) for case in cases.annotated("cinc2013"))
    assert np.mean([one.f1 for one in results]) >= f1
    assert sum(one.true_positives for one in results) >= precision * sum(sum(one[:2]) for one in results)


@pytest.mark.parametrize(("kind", "least"), [("ma", 0.89), ("em", 0.84)])
def test_cinc2013_in_noise(data, kind, least):
    """The floors are just below the figures in docs/accuracy.md."""
    rng = np.random.default_rng(1)
    f1, precision = mean_f1_and_precision(
        scores(cases.with_noise(case, rng, kind) for case in 4 * cases.annotated("cinc2013"))
    )
    assert f1 >= least
    assert precision >= 0.99
