import numpy as np
import pytest

import fecg_jax as fj
from bench import cases


def follow(signals, fs, cuts):
    """The beats, and how many samples had been pushed when each was confirmed."""
    monitor, beats, when = fj.Monitor(fs, len(signals)), [], []
    for chunk, pushed in zip(np.split(signals, cuts, axis=1), [*cuts, signals.shape[1]], strict=True):
        beats += monitor.push(chunk).fetal_beats.tolist()
        when += [pushed] * (len(beats) - len(when))
    return np.array(beats + monitor.finish().fetal_beats.tolist()), np.array(when)


def test_beats_come_soon_and_do_not_depend_on_the_chunks():
    simulated = fj.simulate.abdominal(1)
    x = np.hstack([simulated.signals, np.asarray(simulated.signals)[:, :11_000]])
    beats, when = follow(x, 1000, range(100, 71_000, 100))
    assert fj.metrics.score_beats(beats[beats < 60_000], simulated.fetal_beats, 1000).f1 > 0.99
    assert np.max(when - np.maximum(beats[: len(when)], 22_000)) <= 8000
    np.testing.assert_array_equal(follow(x, 1000, [0, 1, 27_999, 28_000, 28_001, 69_000])[0], beats)


@pytest.mark.slow
def test_no_rhythm_is_invented_and_little_is_kept():
    monitor = fj.Monitor(1000, 4)
    updates = [monitor.push(fj.simulate.abdominal(seed, fetus=False).signals) for seed in range(2)]
    assert not any(len(update.fetal_beats) for update in updates)
    assert sum(np.ptp(update.lost, axis=1).sum() for update in updates) == updates[-1].until == 113_000
    assert sum(chunk.shape[1] for chunk in monitor._cutter.held) <= 64_000


def test_misuse_is_named():
    monitor = fj.Monitor(1000, 4)
    with pytest.raises(ValueError, match="4 leads"):
        monitor.push(np.zeros((100, 4)))
    assert monitor.finish().fetal_beats.tolist() == []
    with pytest.raises(ValueError, match="finished"):
        monitor.push(np.zeros((4, 100)))


@pytest.mark.slow
def test_labour(data):
    case = cases.annotated("labour")[1]
    assert fj.metrics.score_beats(follow(case.signals, case.fs, [])[0], case.beats, case.fs).f1 >= 0.99
