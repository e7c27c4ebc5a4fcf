import jax
import numpy as np
import pytest
from scipy import signal, stats

from fecg_jax import simulate

KEY = jax.random.key(0)


def intervals(source):
    return np.diff(signal.find_peaks(np.asarray(source), height=3)[0])


@pytest.mark.fast
def test_a_mixture_is_keyed_and_vmappable():
    kinds = ("fetal", "maternal", "breathing", "electrode", "muscle", "gaussian")
    make = jax.jit(jax.vmap(lambda key: simulate.mixture(key, kinds, mixing=simulate.LI_2016_MIXING)))
    x, sources, _ = map(np.asarray, make(jax.random.split(KEY)[np.array([0, 0, 1])]))
    np.testing.assert_allclose(x, simulate.LI_2016_MIXING @ sources, atol=1e-4)
    np.testing.assert_allclose([sources.mean(axis=2), sources.var(axis=2) - 1], 0, atol=1e-4)
    assert (x[0] == x[1]).all()
    assert np.abs(x[0] - x[2]).max() > 1
    assert (set(intervals(sources[0, 0])), set(intervals(sources[0, 1]))) == ({112}, {185})
    kurtosis = stats.kurtosis(sources[0], axis=1)
    assert kurtosis[2] < -1 < -0.3 < kurtosis[5] < 0.3 < kurtosis[4] < kurtosis[0]


def test_beat_to_beat_variation():
    spaced = intervals(simulate.fetal_ecg(KEY, samples=25_000, variation=0.05))
    assert spaced.std() / spaced.mean() == pytest.approx(0.05, rel=0.2)


def test_noise_outliers_and_correlated_sources(mixed):
    noise = np.asarray(simulate.add_noise(KEY, mixed.x, 10)) - mixed.x
    np.testing.assert_allclose(10 * np.log10(mixed.x.var(axis=1) / noise.var(axis=1)), 10, atol=0.6)
    assert np.sum(np.asarray(simulate.add_outliers(KEY, mixed.sources)) == 10, axis=1).tolist() == [25] * 4
    assert np.corrcoef(simulate.correlated_sources(KEY))[0, 1] > 0.25


def test_an_abdominal_recording_has_its_stated_beats_and_levels():
    made = simulate.abdominal(KEY, 30, fetal_bpm=150, fetal_db=-10, snr_db=6, wander_db=-200, mains_db=-200)
    x, child, mother = (np.asarray(part) for part in (made.signals, made.fetal_ecg, made.maternal_ecg))
    powers = 10 * np.log10([part.var(axis=1).mean() for part in (mother, child, x - child - mother)])
    np.testing.assert_allclose(np.diff(powers), [-10, -6], atol=0.1)
    energy = np.sum(child**2, axis=0)
    peaks = signal.find_peaks(energy, height=energy.max() / 3, distance=200)[0]
    np.testing.assert_allclose(peaks, made.fetal_beats, atol=15)
    assert 60_000 / np.diff(peaks).mean() == pytest.approx(150, rel=0.05)
    without = simulate.abdominal(KEY, 30, fetus=False, fetal_db=-10, snr_db=6, wander_db=-200, mains_db=-200)
    assert not len(without.fetal_beats)
    np.testing.assert_allclose(without.signals, x - child, atol=1e-3)


def test_the_defaults_give_the_first_releases_recording():
    signals = np.asarray(simulate.abdominal(7, duration=5).signals)
    np.testing.assert_allclose(signals[:, 1234], [170.7846, 46.157387, -2.0660353, 29.482569], atol=1e-3)


@pytest.mark.slow
def test_each_fault_adds_what_it_says():
    faults = "spikes", "spike_bpm", "pops", "bursts", "contractions", "fading", "pacing", "ectopics", "flutter"
    off = dict.fromkeys(faults, 0) | {"spike_bpm": 180, "noise_db": -200, "twin_bpm": 100, "twin_db": -200}
    noise = np.sin(np.arange(9000))
    traced = jax.jit(lambda options: simulate.abdominal(jax.random.key(3), 20, 250, noise=noise, **options))

    def made(**options):
        return jax.device_get(traced(jax.tree.map(float, off | options)))

    def added(**options):
        return np.asarray(made(**options).signals - plain.signals)

    plain = made()
    spikes = added(spikes=1, spike_bpm=120)
    (lead,) = np.flatnonzero(np.abs(spikes).max(axis=1) > 1e-3)
    height = np.abs(plain.maternal_ecg[lead]).max()
    np.testing.assert_allclose(np.diff(signal.find_peaks(spikes[lead], 0.5 * height)[0]), [125] * 19, atol=1)
    assert 2 <= np.sum(np.abs(np.diff(added(pops=30))) > 20) <= 20
    assert 0.02 < np.mean(np.abs(added(bursts=5)) > 1e-3) < 0.35
    assert np.std(added(contractions=4)) == pytest.approx(2 * np.std(added(contractions=2)), rel=1e-3)
    assert np.sum(np.ptp(made(fading=1).signals[:, -1000:], axis=1) == 0) == 1
    own = added(noise_db=6)
    np.testing.assert_allclose(own.std(axis=1), 20 * 10 ** ((-14 - 3 + 6) / 20), rtol=1e-3)
    assert np.abs(np.fft.rfft(own[0])).argmax() == pytest.approx(5000 / (2 * np.pi), abs=1)
    assert np.ptp(np.diff(made(pacing=1).maternal_beats)) <= 1
    assert np.diff(made(ectopics=0.3).maternal_beats).min() < 0.75 * np.diff(plain.maternal_beats).mean()
    assert 4 <= np.abs(np.fft.rfft(added(flutter=0.2)[0])).argmax() / 20 <= 5.5
    twins = made(twin_bpm=100, twin_db=-6)
    assert len(twins.twin_beats) == pytest.approx(33, abs=2)
    assert np.std(twins.twin_ecg) == pytest.approx(np.std(twins.fetal_ecg) / 2, rel=0.05)
