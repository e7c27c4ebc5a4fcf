"""Abdominal recordings: a mother's heart, one or two fetal hearts, noise, and the faults of real recordings."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.checks import as_count, as_key, as_numbers, as_scalar, require_finite
from ..runtime.tracing import is_traced
from .body import check_geometry
from .rhythms import check_times
from .synthesis import synthesise

_USUAL = {"fetal_bpm": 140.0, "snr_db": 3.0, "pr_ms": 100.0, "qrs_ms": 50.0, "qt_ms": 240.0, "t_height": 0.11}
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
    """A simulated recording, in µV.

    Attributes:
        signals: ``(leads, samples)``.
        fetal_ecg, maternal_ecg: the two hearts' parts of it.
        fetal_slots, maternal_slots: the beats' sample indices, padded with −1 to a fixed length for ``vmap``.
        fs: the sampling rate in hertz.
        twin_ecg, twin_slots: those of the second fetus, or None.
        electrodes: ``(leads + 1, 3)``, the reference last, in metres from the navel: across, out, and towards the head.
        fetal_position, maternal_position, twin_position: where the hearts are.
        fetal_rotation: the rotation vector of the fetal heart at the start, in radians.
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
        """The fetal beats of one concrete recording, without the padding."""
        return _unpadded(self.fetal_slots)

    @property
    def maternal_beats(self) -> np.ndarray:
        """The maternal beats of one concrete recording, without the padding."""
        return _unpadded(self.maternal_slots)

    @property
    def twin_beats(self) -> np.ndarray:
        """The second fetus's beats of one concrete recording, if there is one."""
        return np.empty(0, np.int64) if self.twin_slots is None else _unpadded(self.twin_slots)


def _unpadded(slots: Array) -> np.ndarray:
    if slots.ndim != 1:
        raise ValueError("a batch of recordings has beat lists of unequal length; take one recording, or use the slots")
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
    """Simulate ``duration`` seconds of a recording. The keyword arguments may be traced.

    Args:
        fetus: False leaves the fetus out, and all else as it is.
        fetal_bpm, maternal_bpm: the mean heart rates, 30 to 300. The fetus's is 140, or that of its age.
        variability: the relative standard deviation of both rates.
        fetal_db: the power of the fetal ECG over the maternal, across the leads. It has no effect with ``weeks``.
        snr_db: the power of the fetal ECG over the muscle, electrode and sensor noise. It is 3, but with ``weeks``
            the noise has the level of a real recording's.
        wander_db, mains_db: the powers of baseline wander and of mains hum at ``mains_hz``, over the maternal ECG.
        movement: the angle, in radians, through which the fetus turns during the recording.
        premature: the share of fetal beats that come a third early, each followed by a longer interval.
        pauses: the share of fetal beats that are dropped.
        deceleration: how many bpm the fetal rate dips by, for some 20 s in the middle.
        pr_ms, qrs_ms, qt_ms: the fetal intervals: 100, 50 and 240, or those of its age. The T wave ends
            where its steepest tangent meets the baseline.
        t_height: the fetal T wave over the R wave, in the heart's own dipole.
        twin_bpm, twin_db: the rate of a second fetus, and its power over the first's. It has no deceleration.
        ectopics: the share of the mother's beats that come early, wide and along another axis.
        pacing: the height of a pacemaker's spikes over her R wave. Paced beats are wide and exactly even.
        flutter: the height of atrial flutter, at 240 to 330 a minute, over her R wave.
        spikes, spike_bpm, spike_jitter: a train of biphasic spikes on one lead for half of the recording: its height
            over her QRS there, its rate, and the relative standard deviation of its intervals.
        pops: how many times a minute an electrode jumps and settles again.
        bursts, contractions: the size of short bursts of muscle noise, and of the noise at the height of a contraction
            (one in three minutes, a minute long), in multiples of the usual noise.
        fading: the share of its signal that one lead loses in the second half; at 1 it has come off, and is flat.
        noise, noise_db: your own noise at ``fs``, a vector or rows, and its power over the usual noise. Each lead gets
            another stretch of it.
        chest: add a last lead across her chest, with her heart alone and faint noise. It cannot be traced.
        weeks: the age of the pregnancy, 16 to 43. It turns on the physical model, in which hearts differ as people's
            do, and the signals' sizes follow from age and geometry.
        electrodes: ``(leads + 1, 3)``, the reference last, in metres from the navel: across to her left, out of the
            belly, and towards the head. It sets the number of leads. See `ring`, `grid`, `belt` and `on_belly`.
        fetal_position, fetal_rotation: of the fetal heart: in those coordinates, and as a rotation vector in radians.
        noise_uv: the root mean square of the noise, in place of ``snr_db``.
        fetal_times, maternal_times: the beats, in rising seconds; negative ones are padding. See `rhythm`.

    Raises:
        ValueError: for a number out of range, an electrode at a heart, a fetus outside the belly, or times out of
            order.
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
    made = Abdominal(fs=fs, **synthesise(as_key(key), samples, fs, count, bool(chest), fetus, options))
    if any(name in options for name in _PLACES):
        hearts = {"fetal": made.fetal_position, "maternal": made.maternal_position, "twin's": made.twin_position}
        hearts["fetal"] = options.get("fetal_position", made.fetal_position)
        check_geometry(options.get("electrodes", made.electrodes), hearts)
    return made


def _numbers(given: dict[str, Any]) -> dict[str, Any]:
    """Check the options that are numbers. What is switched off is left out, so that it costs nothing."""
    numbers = {name: as_scalar(value, name) for name, value in given.items()}
    for name, (least, most) in _RANGES.items():
        if name in numbers and not is_traced(numbers[name]) and not least <= numbers[name] <= most:
            raise ValueError(f"{name} = {given[name]} must be from {least} to {most}")
    numbers = {name: value for name, value in numbers.items() if name not in _FAULTS or is_traced(value) or value}
    if "weeks" in numbers:
        return numbers
    numbers = _USUAL | numbers
    waves = tuple(numbers.pop(name) for name in _WAVES)
    return numbers | ({"waves": waves} if is_traced(waves) or waves != tuple(_USUAL[name] for name in _WAVES) else {})


def _place(value: ArrayLike, name: str) -> Any:
    array = as_numbers(value, name)
    if name == "electrodes" and (array.ndim != 2 or array.shape[1] != 3 or len(array) < 2):
        raise ValueError(f"electrodes has shape {array.shape}, but must be (leads + 1, 3), with the reference last")
    if name != "electrodes" and array.shape != (3,):
        raise ValueError(
            f"{name} has shape {array.shape}, but must be three numbers: across, out, and towards the head"
        )
    require_finite(array, name)
    return array.astype(jnp.result_type(float))


def _own_noise(noise: ArrayLike, samples: int) -> Array:
    rows = as_numbers(noise, "noise")
    if rows.ndim not in (1, 2) or rows.shape[-1] < samples:
        raise ValueError(f"noise has shape {rows.shape}, but needs rows of at least {samples} samples")
    require_finite(rows, "noise")
    return jnp.atleast_2d(jnp.asarray(rows, float))
