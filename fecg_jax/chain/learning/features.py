"""The named features that the judge's classifiers read.

Every feature is a ratio or a time. None depends on the units, the sign or the order of the leads. Means are taken over
measured beats only, so padding and gaps do not affect them.

Sorted by name, the features match the rows of the weights. Saved judges store these names; see `storage`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...bse.core.arrays import dot, inverse_root, unit
from ...bse.core.linalg import principal_rows
from ..rhythm.beats import bracket, complexes, intervals, mean_beat, mean_complex, to_samples, used
from ..rhythm.timing import changes, locking, log_intervals, of_next, phases, unexplained_change
from ..settings import ADULT_QRS_REACH, ADULT_WAVE_REACH, FETAL_QRS_REACH, RATE, WIDE_RATE, Settings
from ..shapes import BeatMask, Beats, PerBeat, Scalar
from ..signal.statistics import (
    TINY,
    capping_weights,
    mean_period,
    positive_median,
    positive_quantile,
    weighted_mean,
    whitener,
)
from ..signal.windows import around, neighbours
from ..types import Residual, Rhythm

_SNR_RANGE = 0.5, 12.0  # A beat's SNR is clipped to this range. More extreme values add no information.
_MATERNAL_SNR_RANGE = 2.5, 8.0  # The maternal SNR is clipped to this range, from hidden in noise to certain.
_HEIGHT_RANGE = 0.1, 3.0  # A beat's height, relative to the typical height, is clipped to this range.
_LEAST_CHANGE = 0.004  # Rounding to the millisecond changes an interval by about this fraction.
_USUAL_CHANGE = 0.02  # This relative change is assumed where an interval is not known.
_RIVAL_RANGE = 0.05, 0.16  # A peak this many seconds from a beat is a rival: it could be the beat instead.
_MEDIAN_RATE_BEATS = 15  # The local heart rate is the median over this many beats.
# The context has 20 beats on each side. Their weights decay over 1.5 beats for the near context, and over 6 for the far
# one.
_CONTEXT, _NEAR_CONTEXT, _FAR_CONTEXT = 20, 1.5, 6.0
_HARMONICS = 2  # The phase of a beat is compared at this many harmonics of the maternal cycle.
_TICK_SPAN = 16  # Over this many beats a heart's rate drifts, whereas a machine's does not.
_TICK_SHARE = 0.35  # If this fraction of such spans have no drift, the rhythm looks like a machine's.
_WANDER_RANGE = 0.0005, 0.02  # The drift is clipped to this range, in seconds.
_POWER_STEPS = 8  # The number of power iterations that find the best combination of leads.
_DEFAULT_MATERNAL_WIDTH = 0.045  # This QRS width in seconds is assumed if there is no maternal ECG.


class Features(NamedTuple):
    """The features of a rhythm, each scaled to the order of one.

    Attributes:
        real: True for the slots that hold a beat.
        local: the inputs of the beat classifier: the height and the timing of each beat and of its neighbours.
        traits: per-beat inputs of the rhythm classifier, which are averaged over the confident beats.
        overall: further inputs of the rhythm classifier, which describe the mean beat and the maternal ECG.
    """

    real: BeatMask
    local: dict[str, PerBeat]
    traits: dict[str, PerBeat]
    overall: dict[str, Scalar]


def describe(rhythm: Rhythm, residual: Residual, mother: Rhythm, settings: Settings) -> Features:
    """Compute the features of a tracked rhythm."""
    real = used(rhythm.beats)
    band = complexes(residual.band, rhythm.beats, round(FETAL_QRS_REACH * RATE))
    mean = mean_complex(band, rhythm.trust)
    own = _heights(rhythm) | _likeness(band, mean) | _timing(rhythm.beats, settings)
    phase_features = _maternal_phase(rhythm, residual)
    local = own | _context({name: own[name] for name in ("snr", "unexplained change", "correlation")}, real)
    local |= {name: phase_features[name] for name in ("on maternal QRS", "locking")}
    traits = {name: own[name] for name in _TRAITS} | phase_features | {"spread of heights": jnp.abs(own["height"])}
    traits["midway"] = _midway(rhythm)
    overall = (
        _shape(rhythm, residual) | _leads(band, mean, rhythm.trust) | _maternal_features(rhythm, residual, settings)
    )
    overall["maternal snr"] = _log(positive_median(maternal_snr(mother, rhythm.beats)), *_MATERNAL_SNR_RANGE)
    return Features(real, local, traits, overall | {"wander": _wander(rhythm.beats)})


def maternal_snr(mother: Rhythm, beats: Beats) -> PerBeat:
    """The signal-to-noise ratio of the maternal rhythm at the time of each beat."""
    return (mother.height / mother.noise)[to_samples(beats, len(mother.noise))] * used(beats)


_TRAITS = "snr", "rival", "correlation", "interval", "change", "unexplained change"


def _log(values: Array, low: float, high: float) -> Array:
    return jnp.log(jnp.clip(values, low, high))


def _heights(rhythm: Rhythm) -> dict[str, PerBeat]:
    at, reach = to_samples(rhythm.beats, len(rhythm.source)), round(_RIVAL_RANGE[1] * RATE)
    own, usual, noise = rhythm.source[at], rhythm.height[at], rhythm.noise[at]
    apart = np.abs(np.arange(-reach, reach + 1)) >= _RIVAL_RANGE[0] * RATE
    rival = jnp.max(jnp.abs(around(rhythm.source, at, reach, reach)) * apart, axis=-1)
    return {
        "snr": _log(own / noise, *_SNR_RANGE),
        "usual snr": _log(usual / noise, *_SNR_RANGE),
        "height": _log(own / usual, *_HEIGHT_RANGE),
        "usual height": _log(usual, *_HEIGHT_RANGE),
        "rival": _log(rival / usual, *_HEIGHT_RANGE),
    }


def _midway(rhythm: Rhythm) -> PerBeat:
    """The highest peak halfway between each beat and the previous one. It is high if every second event was missed."""
    at, reach = (
        to_samples(rhythm.beats - intervals(rhythm.beats) / 2, len(rhythm.source)),
        round(FETAL_QRS_REACH * RATE),
    )
    return _log(around(rhythm.source, at, reach, reach).max(axis=-1) / rhythm.height[at], *_HEIGHT_RANGE)


def _rms_frequency(shape: Float[Array, "leads span"]) -> Scalar:
    """The root-mean-square frequency in hertz of a complex at `WIDE_RATE`, without its offset and slope."""
    time = np.linspace(-1, 1, shape.shape[1])
    trend = np.stack([np.ones_like(time), time], axis=1)
    levelling = (np.eye(len(time)) - trend @ np.linalg.pinv(trend)) * np.hanning(len(time))
    wave, slope = (dot(shape, jnp.asarray(matrix, float)) for matrix in (levelling, np.diff(levelling)))
    return WIDE_RATE / (2 * jnp.pi) * jnp.sqrt(jnp.sum(slope**2) / (jnp.sum(wave**2) + TINY**2))


def _likeness(band: Float[Array, "leads slots span"], mean: Float[Array, "leads span"]) -> dict[str, PerBeat]:
    """Compare each complex with the mean complex, on the leads themselves and not on a fitted filter's output."""
    energy, usual = jnp.sum(band**2, axis=(0, 2)), jnp.sum(mean**2)
    return {
        "correlation": jnp.sum(band * mean[:, None], axis=(0, 2)) * inverse_root(energy * usual),
        "size": _log(jnp.sqrt(energy / positive_median(energy)), *_HEIGHT_RANGE),
    }


def _timing(beats: Beats, settings: Settings) -> dict[str, PerBeat]:
    def size(change: Array, known: Array) -> Array:
        return jnp.log(jnp.where(known > 0, jnp.minimum(change, 1), _USUAL_CHANGE) + _LEAST_CHANGE)

    (logs, known), (change, comparable) = log_intervals(beats, settings.fetal), changes(beats, settings.fetal)
    usual = jnp.log(positive_median(neighbours(intervals(beats) * known, _MEDIAN_RATE_BEATS)))
    unexplained, explicable = unexplained_change(beats, settings.fetal)
    return {
        "interval": usual,
        "off the rate": size(jnp.abs(logs - usual), known),
        "next off the rate": size(of_next(jnp.abs(logs - usual)), of_next(known)),
        "change": size(of_next(change[0]), of_next(comparable[0])),
        "unexplained change": size(of_next(unexplained), of_next(explicable)),
        "last unexplained change": size(unexplained, explicable),
        "next unexplained change": size(of_next(of_next(unexplained)), of_next(of_next(explicable))),
    }


def _context(features: dict[str, PerBeat], real: BeatMask) -> dict[str, PerBeat]:
    """Average some features over the beats before and after each beat. If there are none, use the beat's own value."""
    offsets = np.arange(-_CONTEXT, _CONTEXT + 1)
    near, far = (np.exp(-np.abs(offsets) / beats) for beats in (_NEAR_CONTEXT, _FAR_CONTEXT))
    before, after = offsets < 0, offsets > 0
    kernels = {"just before": near * before, "just after": near * after, "before": far * before, "after": far * after}
    weights = np.stack(list(kernels.values()), axis=1) + 1e-3 * (offsets == 0)[:, None]
    rows = jnp.stack([*features.values(), jnp.ones(len(real))]) * real
    sums = dot(neighbours(rows, len(offsets)), jnp.asarray(weights, float))
    means = sums[:-1] / (sums[-1] + TINY)
    return {f"{name} {side}": means[i, :, k] for i, name in enumerate(features) for k, side in enumerate(kernels)}


def _maternal_phase(rhythm: Rhythm, residual: Residual) -> dict[str, PerBeat]:
    """Describe where each beat falls in the maternal cycle. Remains of the maternal ECG keep a fixed position."""
    has_mother = used(residual.maternal[0])
    since, until = phases(rhythm.beats, residual.maternal)
    before, after = bracket(residual.maternal, rhythm.beats)
    distance = jnp.minimum(jnp.abs(since), jnp.abs(until))
    turns = (
        2 * jnp.pi * since / (jnp.abs(since + until) + TINY) * np.arange(1, _HARMONICS + 1, dtype=since.dtype)[:, None]
    )
    waves, weights = jnp.stack([jnp.cos(turns), jnp.sin(turns)]), rhythm.trust * (before != after)
    others = (jnp.sum(waves * weights, axis=-1, keepdims=True) - waves * weights) / (weights.sum() - weights + 1)
    agreement = jnp.sum(waves * others, axis=0) * (before != after)
    return {
        "on maternal QRS": jnp.exp(-((distance / ADULT_QRS_REACH) ** 2)) * has_mother,
        "locking": locking(rhythm.beats, rhythm.trust, residual.maternal),
        **{f"phase agreement {k + 1}": agreement[k] for k in range(_HARMONICS)},
    }


def _shape(rhythm: Rhythm, residual: Residual) -> dict[str, Scalar]:
    """Describe the mean beat in the wide band, in the combination of leads where it is clearest.

    A fetal QRS is narrower than the waves of an adult ECG, and wider than a spike. Its cardiac vector also traces a
    loop, so it appears in a second combination of leads too.
    """
    reach, core = round(ADULT_WAVE_REACH * WIDE_RATE), round(FETAL_QRS_REACH * WIDE_RATE)
    beats, qrs = complexes(residual.wide, rhythm.beats, reach, WIDE_RATE), slice(reach - core, reach + core + 1)
    slopes = jnp.diff(beats[..., qrs])
    weights = rhythm.trust * capping_weights(jnp.sum(jnp.diff(beats) ** 2, axis=(0, 2)))
    weights = weights / (weights.sum() + TINY)
    means = jnp.sum(beats * weights[:, None], axis=1)
    scatter = ((slopes - jnp.diff(means[:, qrs])[:, None]) * jnp.sqrt(weights)[:, None]).reshape(len(means), -1)
    white = dot(whitener(dot(scatter, scatter.T)), means)
    gram = dot(jnp.diff(white[:, qrs]), jnp.diff(white[:, qrs]).T)
    best = principal_rows(
        gram, jnp.diagonal(gram)[None] * gram[jnp.diagonal(gram).argmax()][None] + TINY, _POWER_STEPS
    )[0]
    mean, first = unit(dot(best, white)), dot(best, dot(gram, best))
    by_chance = (len(means) - 1) * jnp.sum(weights**2)  # the noise expected in the other combinations

    energy, time = jnp.diff(mean) ** 2, np.abs(np.arange(2 * reach, dtype=mean.dtype) - reach + 0.5) / WIDE_RATE
    power = jnp.mean((mean[qrs] - (mean[qrs][0] + mean[qrs][-1]) / 2) ** 2) + TINY
    return {
        "height in the leads": _log(jnp.ptp(means[:, qrs], axis=1).max(), 0.02, 2.0),
        "width": _log(mean_period(mean[None, qrs], WIDE_RATE), 0.008, 0.1),
        "frequency": _log(_rms_frequency(means[:, reach // 2 : -reach // 2]), 8.0, 60.0),
        "sharpness": _log(energy[qrs].mean() / power, 0.005, 2.0),
        "duration": _log(weighted_mean(jnp.asarray(time), (energy / (energy.max() + TINY)) ** 2), 0.001, 0.1),
        "slopes outside": _log(weighted_mean(jnp.asarray(time > FETAL_QRS_REACH), energy), 0.02, 1.0),
        "slow waves": _log(jnp.var(mean) / power, 0.1, 30.0),
        "loop": _log((jnp.trace(gram) - first) / (by_chance + TINY), 1.0, 20.0),
    }


def _leads(
    band: Float[Array, "leads slots span"], mean: Float[Array, "leads span"], trust: PerBeat
) -> dict[str, Scalar]:
    """Describe the leads. A heart appears on several of them, and more leads let a filter fit more noise."""
    noise = weighted_mean(jnp.mean((band - mean[:, None]) ** 2, axis=-1), trust)
    lead_snr = jnp.mean(mean**2, axis=1) / (noise + TINY)
    second = jnp.where(jnp.arange(len(lead_snr)) == lead_snr.argmax(), 0, lead_snr).max()
    return {
        "leads": jnp.log(jnp.clip(jnp.sum(noise > 0), 1, 8).astype(float)),
        "second lead": _log(second / (lead_snr.max() + TINY), 0.02, 1.0),
    }


def _maternal_features(rhythm: Rhythm, residual: Residual, settings: Settings) -> dict[str, Scalar]:
    """Describe the maternal ECG, and compare the rhythm with it.

    Abnormal and irregular maternal beats leave larger remains after cancellation, and a fetal heart is rarely slower
    than the maternal one.
    """
    real = used(residual.maternal)
    change, known = changes(residual.maternal, settings.maternal)
    reach = round(ADULT_QRS_REACH * RATE)
    fetal_beat, maternal_beat = (
        mean_beat(residual.uncancelled, beats, reach) for beats in (rhythm.beats, residual.maternal)
    )
    taller = jnp.max(jnp.sum(fetal_beat**2, axis=1) / (jnp.sum(maternal_beat**2, axis=1) + TINY)) ** 0.5
    fetal_interval, maternal_interval = (
        positive_median(intervals(beats)) for beats in (rhythm.beats, residual.maternal)
    )
    return {
        "maternal width": _log(
            jnp.where(real[0], mean_period(maternal_beat, RATE), _DEFAULT_MATERNAL_WIDTH), 0.02, 0.07
        ),
        "height over maternal": _log(jnp.where(real[0], taller, 1), 0.1, 10.0),
        "likeness to maternal": jnp.abs(jnp.sum(unit(fetal_beat.ravel()) * unit(maternal_beat.ravel()))),
        "rate over maternal": _log(maternal_interval / fetal_interval, 0.25, 4.0),
        "maternal odd beats": _log(weighted_mean(jnp.minimum(1 - residual.likeness, 0.3), real), 0.01, 1.0),
        "maternal irregularity": _log(weighted_mean(jnp.minimum(change[0], 0.3), known[0]), 0.03, 1.0),
    }


def _wander(beats: Beats) -> Scalar:
    """How much the duration of a span of beats differs from that of the next span, ignoring missed beats."""
    slot, count, usual = jnp.arange(len(beats)), used(beats).sum(), positive_median(intervals(beats))
    span = jnp.clip(count // 3, 1, _TICK_SPAN)
    wander = beats[slot + 2 * span] - 2 * beats[slot + span] + beats
    wander = jnp.abs(wander - usual * jnp.round(wander / usual)) + _WANDER_RANGE[0]
    return _log(positive_quantile(wander * (slot + 2 * span < count), _TICK_SHARE), *_WANDER_RANGE)
