"""Cut a signal into aligned beats, average neighbouring beats, and join beats into a signal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from ...bse.core.arrays import dot
from ...chain.rhythm.beats import EMPTY, intervals
from ...chain.settings import RATE
from ...chain.shapes import BeatMask, Beats, Mask, PerBeat, Signals
from ...chain.signal.statistics import TINY, positive_median, weighted_mean, whitener
from ...chain.signal.windows import neighbours, padded, take
from .wavelets import TIME

BLOCK = 64  # Beats are averaged in blocks of this many, so that the cost is linear in their number.
FADE = 0.04  # seconds
_HANDOVER = 0.62  # A beat ends at this fraction of its interval, between its T wave and the next P wave.
_LONGEST = 1.25  # A beat spans at most this many usual intervals, so that no missed beat is averaged into it.
_HELD = 0.15  # Beyond its span, a beat's last value is held for this many seconds, and fades out in as many.
_QRS = np.arange(-10, 11) / RATE  # The beats are aligned on these times.
_ALIGNED_WIDTH, _ALIGNING_STEPS = 12, 3  # Each beat is aligned with the mean of this many on each side, this often.
_JITTER = 0.003  # The prior standard deviation of a beat's time, in seconds.

Stretches = Float[Array, "slots leads time"]
Spans = Float[Array, "2 slots"]


def nearby_sum(values: Float[Array, "slots ..."], width: float, own: bool = True) -> Float[Array, "slots ..."]:
    """Sum the beats around each, with Gaussian weights whose peak is 1. `own=False` leaves the beat itself out."""
    reach = min(int(4 * width), BLOCK)
    distance = np.arange(-reach, BLOCK + reach) - np.arange(BLOCK)[:, None]
    weights = np.exp(-0.5 * (distance / width) ** 2) * (np.abs(distance) <= reach) * (own | (distance != 0))
    blocks = jnp.pad(values.reshape(len(values) // BLOCK, BLOCK, -1), ((1, 1), (0, 0), (0, 0)))
    wide = jnp.concatenate([blocks[:-2, -reach:], blocks[1:-1], blocks[2:, :reach]], axis=1)
    return dot(jnp.asarray(weights, values.dtype)[None].repeat(len(wide), axis=0), wide).reshape(values.shape)


def quiet_weights(energy: Float[Array, "slots leads"]) -> Float[Array, "slots leads 1"]:
    """Weights that cap each beat's energy at the geometric mean of its lead, so that no artefact dominates a mean."""
    usual = jnp.exp(weighted_mean(jnp.log(energy.T + TINY), energy.T > TINY))
    return (usual / jnp.where(energy > usual, energy, usual))[..., None]


def looked_up(x: Shaped[Array, "*rows n"], at: Array) -> Shaped[Array, "..."]:
    """The samples at some indices, or the nearest sample if an index is outside."""
    return jnp.take(x, at, axis=-1, mode="clip")


def _interpolated(x: Float[Array, "*rows n"], whole: Array, part: Array) -> Float[Array, "..."]:
    """The value at a fraction `part` after the index `whole`, by a cubic (Catmull-Rom) spline."""
    a, b, c, d = (looked_up(x, whole + step) for step in range(-1, 3))
    return b + part / 2 * (c - a + part * (2 * a - 5 * b + 4 * c - d + part * (3 * (b - c) + d - a)))


def cut(x: Signals, slots: Array, times: Float[Array, "slots time"], fs: float) -> Stretches:
    """The signal at some seconds from each of the sample indices `slots`."""
    whole = jnp.floor(times * fs)
    whole, part = slots[:, None] + whole.astype(slots.dtype), times * fs - whole
    # A loop over the leads makes XLA store its inputs and its result, which it would otherwise recompute at each use.
    stretches: Array = jax.lax.map(lambda lead: _interpolated(lead, whole, part), x)
    return stretches.swapaxes(0, 1)


def lateness(x: Signals, slots: Array, fs: float) -> tuple[PerBeat, PerBeat]:
    """The seconds by which each QRS follows its slot, and their variance, by Gauss-Newton steps on whitened slopes."""
    counted = (slots >= 0).astype(x.dtype)[:, None, None]

    def slopes_at(late: PerBeat) -> Stretches:
        return jnp.diff(cut(x, slots, late[:, None] + _QRS.astype(x.dtype), fs)) * counted

    def step(late: PerBeat, _: None) -> tuple[PerBeat, None]:
        score = jnp.sum(pull * (slopes_at(late) - mean), axis=(1, 2))
        return late - variance * (score + late * _JITTER**-2), None

    start = jnp.zeros(len(slots), x.dtype)
    slopes = slopes_at(start)
    mean = counted * nearby_sum(slopes, _ALIGNED_WIDTH, False) / (nearby_sum(counted, _ALIGNED_WIDTH, False) + TINY)
    trust = jnp.sqrt(quiet_weights(jnp.sum((slopes - mean) ** 2, axis=-1)))
    misfit, change = (slopes - mean) * trust, slope_of(mean) * trust
    noise = jnp.einsum("slt,smt->lm", misfit, misfit, precision="highest") / (counted.sum() * mean.shape[-1] + TINY)
    white = whitener(noise + TINY * jnp.eye(len(noise), dtype=x.dtype))
    pull = jnp.sum(dot(white.T, white)[..., None] * change[:, None], axis=2)
    variance, pull = 1 / (jnp.sum(pull * change, axis=(1, 2)) + _JITTER**-2), pull * trust
    return jax.lax.scan(step, start, length=_ALIGNING_STEPS)[0], variance


def slope_of(shapes: Stretches) -> Stretches:
    """The change per second."""
    return padded(shapes[..., 2:] - shapes[..., :-2], 1, 1) * (RATE / 2)


def spans_of(beats: Beats) -> Spans:
    """The first and the last time of each beat, in seconds from its QRS."""
    before = intervals(beats)
    longest = _LONGEST * positive_median(neighbours(before, 9), otherwise=float(TIME[-1]))
    both = jnp.stack([before, padded(before, -1, 1)])
    both = jnp.where((both > 0) & (both < longest), both, longest)
    shares = np.array([[_HANDOVER - 1], [_HANDOVER]], beats.dtype)
    return jnp.clip(both * shares, float(TIME[0]) + FADE, float(TIME[-1]) - FADE)


def without_steps(shapes: Stretches, spans: Spans, present: BeatMask) -> Stretches:
    """Spread the step from the end of each beat to the start of the next over the ends of both."""
    beyond = np.array([-1, 1], shapes.dtype)[:, None, None, None] * (TIME.astype(shapes.dtype) - spans[..., None, None])
    first, last = jnp.sum(shapes * jnp.maximum(1 - jnp.abs(beyond) * RATE, 0), axis=-1, keepdims=True)
    steps = (jnp.roll(first, -1, axis=0) - last) / 2 * padded(present, -1, 1)[:, None, None]
    at_start, at_end = jnp.clip(1 + beyond / FADE, 0, 1)
    return shapes + steps * at_end - jnp.roll(steps, 1, axis=0) * at_start


def joined(
    shapes: Stretches, errors: Stretches, slots: Array, late: PerBeat, spans: Spans, lost: Mask, fs: float
) -> tuple[Signals, Signals]:
    """Lay the beats and their errors end to end. In a loss or a pause, the error is 1."""
    handovers = slots[:-1] + jnp.round(_HANDOVER * jnp.diff(slots)).astype(slots.dtype)
    starts = jnp.zeros(len(lost), slots.dtype).at[jnp.where(slots[1:] >= 0, handovers, len(lost))].add(1, mode="drop")
    slot = jnp.cumsum(starts, dtype=slots.dtype)
    since = (jnp.arange(len(lost), dtype=slots.dtype) - take(slots, slot)).astype(late.dtype) / fs - take(late, slot)
    inside = jnp.clip(since, take(spans[0], slot), take(spans[1], slot))
    place, beyond = (inside - float(TIME[0])) * RATE, jnp.where(lost | (slots[0] < 0), 1, jnp.abs(since - inside))
    whole, part = slot * len(TIME) + place.astype(slots.dtype), place - jnp.floor(place)
    nearest, gain = whole + (part > 0.5), jnp.clip(2 - beyond / _HELD, 0, 1)

    def one_lead(lead: tuple[Array, Array]) -> tuple[Array, Array]:
        return _interpolated(lead[0], whole, part) * gain, jnp.where(beyond < FADE, take(lead[1], nearest), 1)

    return jax.lax.map(one_lead, tuple(x.swapaxes(0, 1).reshape(x.shape[1], -1) for x in (shapes, errors)))


def in_seconds(slots: Array, fs: float) -> Beats:
    """Convert sample indices that are padded with −1."""
    return jnp.where(slots >= 0, slots / fs, EMPTY)
