"""`extract_fetus`: run any method on a real recording, with no delay or reference from the user."""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from ..._runtime.layout import for_each
from ..._runtime.staging import Call
from ..._runtime.tracing import lenient
from ...bse.core.arrays import dot, inverse_root
from ...bse.core.lag import BeatDelays
from ...bse.core.loop import Limits, as_limits
from ...bse.core.method import Method, require_method
from ...bse.core.status import Status, code, is_fault
from ...bse.solve.delays_and_references import delays_from_beats, reference_from_beats
from ...bse.solve.extraction import extract
from ..chain import Chain
from ..inputs import in_precision
from ..rhythm.beats import EMPTY, to_samples, used
from ..settings import DEFAULTS, RATE, Heart, Settings
from ..shapes import Beats, Mask, Signals, Trace
from ..signal.filters import resampled
from ..signal.statistics import weighted_mean
from ..types import Frame
from .beats import final_beats, rough_beats
from .pilot import blind_pilot, guided_pilot, pilot_leads
from .preprocessing import Preprocessed, cut, in_frame, preprocess_frame, run_program
from .windows import HOP, in_windows, join, limit_outliers, window_count

_PULSE_WIDTH = 1.0  # samples; the standard deviation of the reference's pulses, like that of a fetal R wave
_LEAST_MEASURED = round(2.0 * RATE)  # samples that a window needs, so that it holds a few beats


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FetalSource:
    """The result of `extract_fetus`. It is a pytree, and gains leading axes under `vmap`.

    Window `k` covers the seconds from `5 * k` to `5 * k + 10`.

    Attributes:
        source: `(samples,)` at `fs`, with unit variance. It is zero where nothing was measured or the method failed.
        fetal_slots: the sample indices of the source's beats at `fs`, padded with −1. **They have not been judged**:
            there are beats even in noise. Use `analyze` or `detect` to learn whether there is a fetal heartbeat.
        tau: `(windows,)`, the mean delay that the method was given, in samples at `fs`; zero if there was none.
        status: `(windows,)`, how the method's run ended; see `Status`. Zero means that it converged, and says
            nothing about whether the source is a fetus.
        fs: the sampling rate of the input, in hertz.
    """

    source: Float[Array, " samples"]
    fetal_slots: Int[Array, " slots"]
    tau: Float[Array, " windows"]
    status: Int[Array, " windows"]
    fs: float = field(metadata={"static": True})

    @property
    def fetal_beats(self) -> np.ndarray:
        """`fetal_slots` without the padding, as a NumPy array. It is for one result, outside of transformations."""
        slots = np.asarray(self.fetal_slots)
        if slots.ndim != 1:
            raise ValueError("this is a batch of results, whose numbers of beats differ; use fetal_slots")
        return slots[slots >= 0]


def extract_fetus(
    signals: object,
    method: Method,
    fs: float | None = None,
    *,
    cancel: bool = True,
    settings: Settings = DEFAULTS,
    chain: Chain | None = None,
    maternal_beats: ArrayLike | None = None,
    tol: float = 1e-6,
    max_iter: int = 200,
) -> FetalSource:
    """Extract the fetal source of a recording with any method, and find that source's beats.

    The recording is cleaned by `preprocess`. A rough search, the same for every method, finds the fetal rhythm. It
    gives the method a delay that follows the heart rate from beat to beat, and a reference if the method needs one.
    The method then fits one spatial filter to each window of 10 s, and the windows' sources are cross-faded. The
    beats are tracked on that source alone, with no matched filter, so they measure the method.

    It is pure, so it works under `jit`, `vmap` and `grad`. The source has derivatives with respect to the signals
    and the method's parameters, with the times of all beats held fixed.

    Args:
        signals: `(leads, samples)` in any units, with NaN for missing samples; at least 5 s. Or any object that
            `analyze` takes, such as a `Recording`. Or the result of `preprocess`, whose rate is 250 Hz.
        method: a method from `fecg_jax.methods`, or your own from `methods.from_objective`.
        fs: the sampling rate in hertz, at least 100. It cannot be traced. An object that has a rate needs none.
        cancel: as in `preprocess`. False leaves it to the method to remove the maternal ECG.
        settings: the chain's constants. `settings.fetal` is the prior on the fetal rhythm.
        chain: as in `preprocess`.
        maternal_beats: as in `preprocess`.
        tol: as in `extract`.
        max_iter: as in `extract`.

    Returns:
        The source and its beats at the rate of the input, and a delay and a status for each window. **The beats have
        not been judged**, so a recording with no fetus gives beats too.

    Raises:
        ValueError: if the recording is too short, all flat or all missing, or the rate is not valid. Under a
            transformation, a flat or missing recording gives no beats and the status `NO_SIGNAL`.

    Examples:
        >>> import fecg_jax as fj
        >>> recording = fj.simulate.abdominal(0)
        >>> fetus = fj.extract_fetus(recording, fj.methods.gabse())
        >>> fj.metrics.score_beats(fetus.fetal_beats, recording.fetal_beats, recording.fs).f1 > 0.95
        True
    """
    require_method(method)
    if not isinstance(signals, Preprocessed):
        clean, frame, samples = preprocess_frame(signals, fs, cancel, settings, chain, maternal_beats)
    elif (
        fs not in (None, RATE) or (signals.cancelled and not cancel) or chain is not None or maternal_beats is not None
    ):
        raise ValueError(
            f"the recording is already preprocessed, at {RATE:g} Hz; "
            "pass fs, cancel, chain and maternal_beats to preprocess instead"
        )
    else:
        clean, frame, samples = in_frame(signals, settings)
    windows = window_count(math.ceil(samples / frame.rate * RATE))
    options = in_precision((method, settings.fetal, as_limits(tol, max_iter, jnp.result_type(float))))
    fetus = run_program(_extract_fetus, clean, frame, np.int32(windows), *options)
    return replace(
        fetus, source=cut(fetus.source, samples), tau=cut(fetus.tau, windows), status=cut(fetus.status, windows)
    )


@lenient
def _extract_fetus(
    call: Call, clean: Preprocessed, frame: Frame, windows: Array, method: Method, heart: Heart, limits: Limits
) -> FetalSource:
    maternal = call(_in_seconds, clean.maternal_slots)
    leads, white = call(pilot_leads, clean.signals, maternal, np.bool_(clean.cancelled))
    guide = call(rough_beats, call(blind_pilot, leads, white, clean.valid), clean.valid, heart)
    guide = call(rough_beats, call(guided_pilot, white, guide, clean.valid), clean.valid, heart)
    source, covered, tau, status = call(_run_method, clean.signals, clean.valid, guide, windows, method, heart, limits)
    beats = call(final_beats, source, call(rough_beats, source, covered, heart), maternal, covered, heart)
    return call(_at_input_rate, source, covered, beats, tau, status, frame)


def _in_seconds(slots: Int[Array, " slots"]) -> Beats:
    return jnp.where(slots >= 0, slots.astype(float) / RATE, EMPTY)


def _run_method(
    signals: Signals, valid: Mask, guide: Beats, windows: Array, method: Method, heart: Heart, limits: Limits
) -> tuple[Trace, Mask, Float[Array, " windows"], Int[Array, " windows"]]:
    """The joined source, the samples that it covers, and each window's mean delay and status."""
    samples = len(valid)
    following = delays_from_beats(jnp.where(used(guide), guide * RATE, -1), samples)
    delays = in_windows(following.delays)
    # A sample has no partner across a break in the rhythm, or before the start of its window.
    paired = (delays <= heart.longest * RATE) & (delays <= jnp.arange(2 * HOP))
    weights = in_windows(following.weights * valid) * paired
    pulses = in_windows(reference_from_beats(guide * RATE, samples, _PULSE_WIDTH))

    def run(leads: Signals, delays: Trace, weights: Trace, pulses: Trace) -> tuple[Trace, Array]:
        reference = pulses if method.needs_reference else None
        tau, fitted = BeatDelays(delays, weights), limit_outliers(leads)
        result = extract(fitted, method, tau, reference=reference, tol=limits.tol, max_iter=limits.max_iter)
        return dot(result.filter, jnp.nan_to_num(leads)), result.status

    sources, status = for_each(run, in_windows(signals), delays, weights, pulses)
    measured: Bool[Array, "windows span"] = in_windows(valid)
    wanted = (measured.sum(axis=1) >= _LEAST_MEASURED) & (jnp.arange(len(measured)) < windows)
    status = jnp.where(wanted, status, code(Status.NO_SIGNAL))
    measured &= ~is_fault(status)[:, None]
    source = join(sources, measured)[:samples]
    source = jnp.where(jnp.sum(source**3) < 0, -source, source)
    return source, valid & (source != 0), weighted_mean(delays, weights), status


def _at_input_rate(source: Trace, covered: Mask, beats: Beats, tau: Array, status: Array, frame: Frame) -> FetalSource:
    size = frame.wide_fft // 2
    source = resampled(source, size, frame.input_fft)[: frame.samples]
    nearest = (jnp.arange(frame.samples) * (RATE / frame.rate)).astype(jnp.int32)
    inside = covered.at[nearest].get(mode="fill", fill_value=False)
    source = jnp.where(inside, source, 0) * inverse_root(weighted_mean(source**2, inside))
    slots = jnp.where(used(beats), to_samples(beats, frame.samples, frame.rate), -1)
    return FetalSource(source, slots, tau * (frame.rate / RATE), status, frame.fs)
