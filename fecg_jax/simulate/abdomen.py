"""Simulated abdominal recordings: a maternal heart, one or two fetal hearts, noise and artefacts."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime.tracing import is_traced
from ..bse.core.checks import as_count, as_key, as_numbers, as_scalar, require_finite
from .body import check_geometry
from .rhythms import check_times
from .synthesis import synthesise

_DEFAULTS = {"fetal_bpm": 140.0, "snr_db": 3.0, "pr_ms": 100.0, "qrs_ms": 50.0, "qt_ms": 240.0, "t_height": 0.11}
_WAVES = "pr_ms", "qrs_ms", "qt_ms", "t_height"
_FAULTS = "ectopics", "pacing", "flutter", "spikes", "pops", "bursts", "contractions", "fading"
_NOT_NUMBERS = "key", "duration", "fs", "leads", "fetus", "noise", "chest"
_PLACES, _TIMES = ("electrodes", "fetal_position", "fetal_rotation"), ("fetal_times", "maternal_times")
_RANGES = {
    **dict.fromkeys(("fetal_bpm", "maternal_bpm", "twin_bpm", "spike_bpm"), (30, 300)),
    **dict.fromkeys(("premature", "pauses", "ectopics", "fading"), (0, 1)),
    **dict.fromkeys(("variability", "spike_jitter"), (0, 0.3)),
    **dict.fromkeys(("spikes", "pops", "bursts", "contractions", "pacing", "flutter"), (0, 1000)),
    "deceleration": (0, 270),
    "weeks": (16, 43),
    "noise_uv": (0, 100_000),
    "pr_ms": (50, 250),
    "qrs_ms": (15, 120),
    "qt_ms": (130, 500),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Abdominal:
    """A simulated abdominal recording with its ground truth.

    Signals are in µV. Positions are in metres from the navel, along three axes: to the mother's left, out of the belly,
    and towards the head.

    Attributes:
        signals: the recording, `(leads, samples)`.
        fetal_ecg: the fetal part of `signals`, with the same shape.
        maternal_ecg: the maternal part of `signals`, with the same shape.
        fetal_slots: the sample indices of the fetal beats, padded with −1 to a fixed length so that `vmap` works.
        maternal_slots: the sample indices of the maternal beats, padded in the same way.
        fs: the sampling rate in Hz.
        twin_ecg: the second fetus's part of `signals`, or None if there is no twin.
        twin_slots: the padded sample indices of the second fetus's beats, or None.
        electrodes: the electrode positions, `(leads + 1, 3)`. The last one is the reference electrode.
        fetal_position: the position of the fetal heart, `(3,)`.
        fetal_rotation: the orientation of the fetal heart at the start, as a rotation vector in radians, `(3,)`.
        maternal_position: the position of the maternal heart, `(3,)`.
        twin_position: the position of the second fetus's heart, `(3,)`, or None.
    """

    signals: Array
    fetal_ecg: Array
    maternal_ecg: Array
    fetal_slots: Array
    maternal_slots: Array
    fs: float = field(metadata={"static": True})
    twin_ecg: Array | None = None
    twin_slots: Array | None = None
    electrodes: Array | None = None
    fetal_position: Array | None = None
    fetal_rotation: Array | None = None
    maternal_position: Array | None = None
    twin_position: Array | None = None

    @property
    def fetal_beats(self) -> np.ndarray:
        """The sample indices of the fetal beats, without padding. Not available for a batch, or under `jit`."""
        return _unpadded(self.fetal_slots)

    @property
    def maternal_beats(self) -> np.ndarray:
        """The sample indices of the maternal beats, without padding. Not available for a batch, or under `jit`."""
        return _unpadded(self.maternal_slots)

    @property
    def twin_beats(self) -> np.ndarray:
        """The sample indices of the second fetus's beats, like `fetal_beats`. Empty if there is no twin."""
        return np.empty(0, np.int64) if self.twin_slots is None else _unpadded(self.twin_slots)


def _unpadded(slots: Array) -> np.ndarray:
    if slots.ndim != 1:
        raise ValueError(
            "this is a batch of recordings, whose beat lists differ in length; "
            "select one recording, or use the padded fetal_slots, maternal_slots or twin_slots"
        )
    return np.asarray(slots, np.int64)[np.asarray(slots) >= 0]


def abdominal(
    key: Array | int,
    duration: float = 60.0,
    fs: float = 1000.0,
    leads: int = 4,
    *,
    fetus: bool = True,
    fetal_bpm: float | None = None,
    maternal_bpm: float = 80.0,
    variability: float = 0.03,
    fetal_db: float | Array = -14.0,
    snr_db: float | None = None,
    wander_db: float = 0.0,
    mains_db: float = -20.0,
    mains_hz: float = 50.0,
    movement: float = 0.0,
    premature: float = 0.0,
    pauses: float = 0.0,
    deceleration: float = 0.0,
    pr_ms: float | None = None,
    qrs_ms: float | None = None,
    qt_ms: float | None = None,
    t_height: float = 0.11,
    twin_bpm: float | None = None,
    twin_db: float = 0.0,
    ectopics: float = 0.0,
    pacing: float = 0.0,
    flutter: float = 0.0,
    spikes: float = 0.0,
    spike_bpm: float = 180.0,
    spike_jitter: float = 0.0,
    pops: float = 0.0,
    bursts: float = 0.0,
    contractions: float = 0.0,
    fading: float = 0.0,
    noise: ArrayLike | None = None,
    noise_db: float = 0.0,
    chest: bool = False,
    weeks: float | Array | None = None,
    electrodes: ArrayLike | None = None,
    fetal_position: ArrayLike | None = None,
    fetal_rotation: ArrayLike | None = None,
    noise_uv: float | Array | None = None,
    fetal_times: ArrayLike | None = None,
    maternal_times: ArrayLike | None = None,
) -> Abdominal:
    """Simulate an abdominal recording with known beats.

    By default, each heart is scaled to the level that you ask for. Passing `weeks` selects the physical model, in which
    hearts differ from key to key as they do between people, and amplitudes follow from gestational age and geometry.

    All keyword-only arguments except `chest` may be traced. Positions are in metres from the navel, along three axes:
    to the mother's left, out of the belly, and towards the head.

    Args:
        key: a JAX random key or an integer seed.
        duration: the length in seconds, at least 1.
        fs: the sampling rate in Hz, at least 100.
        leads: the number of abdominal leads. Ignored if `electrodes` is given.
        fetus: False leaves the fetal ECG out, and changes nothing else.
        fetal_bpm: the mean fetal heart rate, from 30 to 300. The default is 140, or the typical rate at `weeks`.
        maternal_bpm: the mean maternal heart rate, from 30 to 300.
        variability: the relative standard deviation of both heart rates, from 0 to 0.3.
        fetal_db: the power of the fetal ECG relative to the maternal ECG, over all leads. Ignored if `weeks` is given.
        snr_db: the power of the fetal ECG relative to the muscle, electrode and sensor noise. The default is 3, except
            that with `weeks` the noise has the level of a real recording (2.5 µV).
        wander_db: the power of the baseline wander relative to the maternal ECG.
        mains_db: the power of the mains hum relative to the maternal ECG.
        mains_hz: the frequency of the mains hum.
        movement: the angle through which the fetus rotates during the recording, in radians.
        premature: the fraction of fetal beats that come a third of an interval early. A longer interval follows each.
        pauses: the fraction of fetal beats that are dropped.
        deceleration: the depth, in bpm, of a dip in the fetal heart rate. It lasts about 20 s, in mid-recording.
        pr_ms: the fetal PR interval. The default is 100, or the typical value at `weeks`.
        qrs_ms: the fetal QRS duration. The default is 50, or the typical value at `weeks`.
        qt_ms: the fetal QT interval. The default is 240, or the typical value at `weeks`. The T wave ends where its
            steepest tangent meets the baseline.
        t_height: the height of the fetal T wave relative to the R wave, in the heart's dipole (not in any one lead).
        twin_bpm: add a second fetus with this mean heart rate. It has no deceleration.
        twin_db: the power of the second fetus's ECG relative to the first's.
        ectopics: the fraction of maternal beats that are ectopic: early, wide and along a different axis.
        pacing: the height of a pacemaker's spikes relative to the maternal R wave. Paced beats are wide and exactly
            regular.
        flutter: the height of maternal atrial flutter relative to the R wave. Its rate is 240 to 330 per minute.
        spikes: the height of a train of biphasic spikes, relative to the maternal QRS in the same lead. The spikes
            affect one lead for half of the recording.
        spike_bpm: the rate of those spikes, per minute.
        spike_jitter: the relative standard deviation of the intervals between those spikes.
        pops: the number of electrode pops per minute. A pop is a sudden jump that then decays.
        bursts: the amplitude of short bursts of muscle noise, as a multiple of the background noise.
        contractions: the amplitude of the noise at the peak of a contraction, as a multiple of the background noise.
            A contraction lasts about a minute, and comes every three minutes.
        fading: the fraction of its signal that one lead loses in the second half of the recording. At 1 the electrode
            has come off, and the lead is flat.
        noise: your own noise, sampled at `fs`: `(samples,)` or `(rows, samples)`, at least as long as the recording.
            Each lead gets a different part of it.
        noise_db: the power of `noise` relative to the background noise.
        chest: add a chest lead as the last row. It contains only the maternal ECG and weak noise.
        weeks: the gestational age, from 16 to 43. It selects the physical model.
        electrodes: the electrode positions, `(leads + 1, 3)`, with the reference electrode last. This sets the number
            of leads. See `ring`, `grid`, `belt` and `on_belly`.
        fetal_position: the position of the fetal heart, `(3,)`.
        fetal_rotation: the orientation of the fetal heart, as a rotation vector in radians, `(3,)`.
        noise_uv: the root mean square of the background noise in µV. It overrides `snr_db`.
        fetal_times: the times of the fetal beats in seconds, in increasing order. Negative values are padding.
            See `rhythm`.
        maternal_times: the times of the maternal beats, in the same form.

    Returns:
        The recording in µV, with the true beats, each heart's part of the signals, and the geometry that was used.

    Raises:
        ValueError: if a number is out of range, an electrode is at a heart, the fetus is outside the belly, or beat
            times are out of order.

    Examples:
        >>> recording = abdominal(0)
        >>> recording.signals.shape
        (4, 60000)
        >>> 130 < len(recording.fetal_beats) < 150
        True
    """
    given = dict(locals())
    fs, duration = as_scalar(fs, "fs", least=100), as_scalar(duration, "duration", least=1)
    samples, named = round(duration * fs), {name: value for name, value in given.items() if value is not None}
    options = _numbers({name: named[name] for name in named if name not in _NOT_NUMBERS + _PLACES + _TIMES})
    options |= {name: _place(named[name], name) for name in _PLACES if name in named}
    options |= {name: check_times(named[name], name, duration) for name in _TIMES if name in named}
    if noise is not None:
        options["noise"] = _own_noise(noise, samples)
    count = as_count(leads, "leads") if electrodes is None else len(options["electrodes"]) - 1
    simulated = Abdominal(fs=fs, **synthesise(as_key(key), samples, fs, count, bool(chest), fetus, options))
    if any(name in options for name in _PLACES):
        hearts = {
            "fetal": simulated.fetal_position,
            "maternal": simulated.maternal_position,
            "twin's": simulated.twin_position,
        }
        hearts["fetal"] = options.get("fetal_position", simulated.fetal_position)
        check_geometry(options.get("electrodes", simulated.electrodes), hearts)
    return simulated


def _numbers(given: dict[str, Any]) -> dict[str, Any]:
    """Check the numeric options. Artefacts that are switched off are dropped, so that they cost no computation."""
    numbers = {name: as_scalar(value, name) for name, value in given.items()}
    for name, (least, most) in _RANGES.items():
        if name in numbers and not is_traced(numbers[name]) and not least <= numbers[name] <= most:
            raise ValueError(f"{name} = {given[name]} must be from {least} to {most}")
    numbers = {name: value for name, value in numbers.items() if name not in _FAULTS or is_traced(value) or value}
    if "weeks" in numbers:
        return numbers
    numbers = _DEFAULTS | numbers
    waves = tuple(numbers.pop(name) for name in _WAVES)
    return numbers | (
        {"waves": waves} if is_traced(waves) or waves != tuple(_DEFAULTS[name] for name in _WAVES) else {}
    )


def _place(value: ArrayLike, name: str) -> Any:
    array = as_numbers(value, name)
    if name == "electrodes" and (array.ndim != 2 or array.shape[1] != 3 or len(array) < 2):
        raise ValueError(f"electrodes has shape {array.shape}, but must be (leads + 1, 3), with the reference last")
    if name != "electrodes" and array.shape != (3,):
        raise ValueError(
            f"{name} has shape {array.shape}, but must be three numbers, "
            "for the axes to the mother's left, out of the belly, and towards the head"
        )
    require_finite(array, name)
    return array.astype(jnp.result_type(float))


def _own_noise(noise: ArrayLike, samples: int) -> Array:
    rows = as_numbers(noise, "noise")
    if rows.ndim not in (1, 2) or rows.shape[-1] < samples:
        raise ValueError(f"noise has shape {rows.shape}, but needs rows of at least {samples} samples")
    require_finite(rows, "noise")
    return jnp.atleast_2d(jnp.asarray(rows, float))
