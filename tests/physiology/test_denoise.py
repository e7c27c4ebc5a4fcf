import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import fecg_jax as fj
from fecg_jax.analysis.denoising import clean_pieces
from fecg_jax.results.spool import Spool

FS = 1000
AXES = np.array([[1.0, 0.2, 0.5], [-0.6, 0.7, -0.2], [0.3, -0.5, 0.8], [0.8, 0.1, -0.6]])  # R, S and T on each lead


def in_band(x):
    return signal.sosfiltfilt(signal.butter(2, (0.7, 100), "bandpass", fs=FS, output="sos"), x)


def snr_db(estimate, truth, where=slice(FS, -FS)):
    return 10 * np.log10(np.sum(truth[:, where] ** 2) / np.sum((estimate - truth)[:, where] ** 2))


def heart(times, seconds, width=1.0, t_height=0.11, axes=AXES):
    """Gaussian R, S and T waves. The QRS's width and the T wave's height may differ from beat to beat."""
    ecg, since = np.zeros((4, (seconds + 2) * FS)), np.arange(-100, 300) / FS
    for time, wide, tall in np.broadcast(times, width, t_height):
        at, waves = round(time * FS), ((1, 0, 0.0055 * wide), (-0.4, 0.015 * wide, 0.005 * wide), (tall, 0.16, 0.028))
        shapes = [size * np.exp(-0.5 * ((since + at / FS - time - when) / spread) ** 2) for size, when, spread in waves]
        ecg[:, at + FS - 100 : at + FS + 300] += 30 * axes @ shapes
    return in_band(ecg)[:, FS:-FS]


def rhythm(seconds, interval=0.43):
    times = np.cumsum(interval + 0.01 * np.sin(np.arange(int(seconds / 0.2)))) - 0.2
    return times[times < seconds - 0.1]


@pytest.fixture
def analysis_of(short):
    """An analysis that holds a given ECG and beats, with white noise added."""

    def make(ecg, times, noise=4.0, **fields):
        noisy = (ecg + in_band(2.2 * noise * np.random.default_rng(0).normal(size=ecg.shape))).astype(np.float32)
        known = {"maternal_beats": np.empty(0, int), "lost": np.empty((0, 2), int), "source": noisy[0]} | fields
        return dataclasses.replace(
            short.analysis, fetal_ecg=noisy, fetal_beats=np.round(times * FS).astype(int), **known
        )

    return make


@pytest.mark.parametrize(("options", "floor"), [({}, 18), ({"movement": 1.5, "deceleration": 40}, 15)])
def test_the_simulated_ecg_is_recovered_within_its_error(options, floor):
    recording = fj.simulate.abdominal(100, **options)
    clean, truth = fj.denoise(fj.analyze(recording)), in_band(recording.fetal_ecg)
    assert snr_db(clean.signals, truth) > floor
    assert 0.9 < np.mean((np.abs(clean.signals - truth) < 2 * clean.error)[:, FS:-FS]) < 0.99


def test_odd_beats_keep_their_shape(analysis_of):
    times = rhythm(60)
    odd = np.arange(len(times)) % 9 == 4
    truth = heart(times, 60, width=np.where(odd, 1.5, 1))
    analysis = analysis_of(truth, times, noise=2.0)
    clean = fj.denoise(analysis).signals
    for beat in analysis.fetal_beats[odd]:
        qrs = slice(beat - 50, beat + 50)
        assert snr_db(clean, truth, qrs) > snr_db(analysis.fetal_ecg, truth, qrs)


def test_a_t_wave_that_triples_is_followed(analysis_of):
    times = rhythm(60)
    truth = heart(times, 60, t_height=np.where(times > 30, 0.33, 0.11))
    clean = fj.denoise(analysis_of(truth, times)).signals
    for second in (10, 38):
        beat = round(times[times > second][0] * FS)
        found, true = (x[:, beat + 160] - x[:, beat + 60] for x in (clean, truth))
        assert found @ true / (true @ true) == pytest.approx(1, abs=0.15)


def test_each_twin_gets_its_own_ecg_and_no_spike(analysis_of):
    times = rhythm(60), rhythm(60, 0.37)
    hearts = heart(times[0], 60), heart(times[1], 60, axes=AXES[::-1])
    spikes = np.zeros((4, 60 * FS))
    spikes[2, ::1511] = 500
    for own, truth in zip(times, hearts, strict=True):
        assert snr_db(fj.denoise(analysis_of(sum(hearts) + in_band(spikes), own)).signals, truth) > 13


def test_nothing_is_invented_in_a_loss_a_pause_or_a_silent_lead(analysis_of):
    times = np.delete(rhythm(15), [*range(10, 16), 25])
    analysis = analysis_of(heart(times, 15), times, noise=1.0, lost=np.array([[4400, 6800]]))
    analysis.fetal_ecg[1] = analysis.fetal_ecg[2, 8000:] = 0
    clean, missing = fj.denoise(analysis), round(rhythm(15)[25] * FS)
    assert not (clean.signals[:, 4400:6800].any() or clean.signals[1].any() or clean.signals[2, 8050:].any())
    assert np.abs(clean.signals[:, missing - 50 : missing + 50]).max() < 2  # an R wave is 30
    assert clean.error[0, 4400:6800].min() > 5 * np.median(clean.error[0]) > 0

    nothing = fj.denoise(analysis_of(np.zeros((4, 15 * FS)), times[:0], found=False))
    assert not nothing.signals.any()
    assert np.isfinite(nothing.error).all()


def test_a_beat_that_is_not_in_the_signal_is_not_drawn(analysis_of):
    times = rhythm(15)
    clean = fj.denoise(analysis_of(heart(np.delete(times, 20), 15), times, noise=1.0)).signals
    assert np.abs(clean[:, round(times[20] * FS)]).max() < 3


def test_a_long_recording_is_read_from_disk_in_windows(analysis_of, tmp_path):
    times = rhythm(130)
    truth = heart(times, 130)
    analysis, spool = analysis_of(truth, times), Spool(tmp_path)
    spool.append(analysis.fetal_ecg)
    clean, spooled = fj.denoise(analysis).signals, dataclasses.replace(analysis, fetal_ecg=spool)
    assert min(snr_db(clean, truth, slice(start, start + 4000)) for start in range(2000, 126_000, 4000)) > 17
    np.testing.assert_array_equal(fj.denoise(spooled).signals, clean)
    part = np.hstack([piece.signals for piece in clean_pieces(spooled, 50_000, 60_000)])
    np.testing.assert_array_equal(part, clean[:, 50_000:60_000])


def test_the_units_are_the_input_s(short):
    tiny = dataclasses.replace(short.analysis, fetal_ecg=short.analysis.fetal_ecg.astype(float) * 1e-60)
    for found, usual in zip(*(jax.tree.leaves(fj.denoise(one)) for one in (tiny, short.analysis)), strict=True):
        np.testing.assert_allclose(found * 1e60, usual, atol=0.01)


def test_other_input_is_refused(short):
    with pytest.raises(ValueError, match="analyze or detect, not ndarray"):
        fj.denoise(short.analysis.fetal_ecg)


@pytest.mark.slow
def test_a_detection_is_denoised_under_jit_vmap_and_grad(short):
    detection, usual = fj.detect(short.recording.signals, FS), fj.denoise(short.analysis).signals
    target = jnp.asarray(np.random.default_rng(0).normal(size=usual.shape), jnp.float32)

    def loss(ecg, slots):
        clean = fj.denoise(dataclasses.replace(detection, fetal_ecg=ecg, fetal_slots=slots))
        return jnp.sum(clean.signals * target + clean.error), clean.signals

    ecg, slots = np.asarray(detection.fetal_ecg), np.asarray(detection.fetal_slots)
    step = 0.002 * np.roll(ecg, 777, axis=1)
    batch = np.stack([ecg, ecg + step, ecg - step, 0 * ecg]), np.stack([slots, slots, slots, 0 * slots - 1])
    (values, signals), gradients = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(*batch))
    assert snr_db(signals[0], usual) > 30
    assert np.sum(gradients[0] * step) == pytest.approx((values[1] - values[2]) / 2, rel=0.05)
    assert np.isfinite(gradients).all()
    assert not signals[3].any()
