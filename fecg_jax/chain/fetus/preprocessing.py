"""`preprocess`: the first steps of the chain, as a pure function whose result the papers' methods can use."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int
from numpy.typing import DTypeLike

from ..._runtime.staging import Call, staged
from ..._runtime.tracing import is_traced, lenient
from ...bse.core.checks import as_scalar, require_finite
from ...io.recordings.objects import leads_of
from ..chain import Chain
from ..framing import as_slots, framed
from ..inputs import check_known_beats, check_recording, for_frame, in_precision, job_of, nothing_measured
from ..rhythm.beats import packed, to_samples, used
from ..running import Job, Steps
from ..settings import DEFAULTS, RATE, Settings
from ..shapes import Beats, Mask, Signals
from ..signal.filters import band_pass
from ..types import Frame, Residual, Rhythm

# Hertz. A method has only a spatial filter, so it gains from a higher cut-off than the chain's matched filter needs:
# electrode motion and the rest of the maternal ECG lie mostly below it, and the fetal QRS complex above.
CUTOFF = 18.0

Result = TypeVar("Result")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Preprocessed:
    """A cleaned recording, the result of `preprocess`. It is a pytree, and gains leading axes under `vmap`.

    Pass it, or its `signals`, to `extract`, `sweep` or `separate`. Delays are then in samples at `fs`.

    Attributes:
        signals: `(leads, samples)` at `fs`, in the band of the fetal QRS complex, with zeros where nothing was
            measured. The units are arbitrary, because each lead is scaled by its own level. With `cancel=True`,
            more than `Settings.max_leads` leads are reduced to that many components.
        maternal_slots: the sample indices of the maternal beats at `fs`, padded with −1.
        valid: `(samples,)`, True where at least one lead was measured.
        cancelled: whether the maternal ECG was subtracted.
        residual: the chain's `Residual`, with its padding. `extract_fetus` searches it for the fetal rhythm and judges
            beats on it, even if you replace `signals` with a filtered copy.
        mother: the chain's maternal `Rhythm`, which the judge reads too.
    """

    signals: Float[Array, "leads samples"]
    maternal_slots: Int[Array, " slots"]
    valid: Bool[Array, " samples"]
    cancelled: bool = field(metadata={"static": True})
    residual: Residual = field(repr=False)
    mother: Rhythm = field(repr=False)

    @property
    def fs(self) -> float:
        """The sampling rate in hertz. It is always `steps.RATE`, 250 Hz."""
        return RATE

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.signals, dtype, copy=copy)

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.signals)


def preprocess(
    signals: object,
    fs: float | None = None,
    *,
    cancel: bool = True,
    highpass: float | None = CUTOFF,
    settings: Settings = DEFAULTS,
    chain: Chain | None = None,
    maternal_beats: ArrayLike | None = None,
) -> Preprocessed:
    """Clean a recording and cancel the maternal ECG, so that the papers' methods can find the fetus in it.

    It bridges missing samples, removes baseline wander, mains hum and impulses, resamples to 250 Hz, finds the
    maternal beats and subtracts them. It is pure, so it works under `jit`, `vmap` and `grad`.

    Args:
        signals: `(leads, samples)` in any units, with NaN for missing samples; at least 5 s. Or any object that
            `analyze` takes, such as a `Recording`.
        fs: the sampling rate in hertz, at least 100. It cannot be traced. An object that has a rate needs none.
        cancel: False keeps the maternal ECG and every lead. Use it when there are enough leads for a spatial filter
            to remove the maternal ECG.
        highpass: the cut-off in hertz of a last high-pass filter, which helps the papers' methods. None leaves it
            out, and gives exactly the `band` of the chain's `Residual`; use that to train a step for a `Chain`.
        settings: the chain's settings.
        chain: your own `condition`, `find_mother` or `cancel` step. The later steps are not used.
        maternal_beats: the sample indices of the maternal beats at `fs`, if they are known. An empty list means
            that the signals hold no maternal ECG.

    Returns:
        The cleaned leads and the maternal beats, both at 250 Hz.

    Raises:
        ValueError: if the recording is too short, all flat or all missing, or the rate is not valid. Under a
            transformation, a flat or missing recording gives zeros, and `valid` is all False.

    Examples:
        >>> import fecg_jax as fj
        >>> clean = fj.preprocess(fj.simulate.abdominal(0))
        >>> clean.signals.shape, clean.fs
        ((4, 15000), 250.0)
    """
    clean, frame, samples = preprocess_frame(signals, fs, cancel, settings, chain, maternal_beats, highpass)
    length = math.ceil(samples / frame.rate * RATE)
    return replace(clean, signals=cut(clean.signals, length), valid=cut(clean.valid, length))


class Framed(NamedTuple):
    """A cleaned recording that is padded to a frame, and the number of samples that the input had."""

    clean: Preprocessed
    frame: Frame
    samples: int


def preprocess_frame(
    signals: object,
    fs: float | None,
    cancel: bool,
    settings: Settings,
    chain: Chain | None,
    maternal_beats: ArrayLike | None,
    highpass: float | None = CUTOFF,
) -> Framed:
    """`preprocess` without the final cut, so that recordings of similar lengths share their compiled programs."""
    if isinstance(signals, Preprocessed):
        raise ValueError("the recording is already preprocessed; pass it to extract_fetus, extract, sweep or separate")
    job, held = job_of(chain, None, settings), leads_of(signals, fs)
    x, fs = check_recording(held.signals, held.fs, settings)
    samples = x.shape[1]
    known, frame = check_known_beats(maternal_beats, None, samples, fs, settings), Frame.holding(samples, fs, settings)
    padded = framed(x, frame)[0]
    maternal = as_slots(known, frame, settings, padded.dtype).maternal
    cutoff = None if highpass is None else in_precision(as_scalar(highpass, "highpass", least=1))
    clean = staged(_clean, for_frame(job, frame), frame, padded, maternal, cutoff, static=(bool(cancel),))
    if not is_traced(clean) and not np.any(np.asarray(clean.valid)):
        raise nothing_measured(bool(np.isfinite(x).any()))
    return Framed(clean, frame, samples)


def in_frame(clean: Preprocessed, settings: Settings) -> Framed:
    """Check the result of `preprocess`, whose signals the user may have replaced, and pad it to a frame again."""
    x, _ = check_recording(clean.signals, RATE, settings)
    samples = x.shape[1]
    if clean.valid.shape != (samples,):
        raise ValueError(f"the preprocessed signals have {samples} samples, but valid has shape {clean.valid.shape}")
    require_finite(x, "the preprocessed recording")
    frame = Frame.holding(samples, RATE, settings)
    length, arrays = frame.wide // 2, jnp if is_traced(clean) else np
    if clean.residual.valid.shape != (length,):
        raise ValueError(
            f"the recording was preprocessed in a frame of {clean.residual.valid.shape[-1] / RATE:g} s, but its "
            f"signals need one of {length / RATE:g} s; cut it before preprocess, and keep the same settings"
        )
    padding = (0, max(length - samples, 0))
    signals = arrays.pad(x.astype(jnp.result_type(float)), ((0, 0), padding))[:, :length]
    valid = arrays.pad(clean.valid, padding)[:length]
    return Framed(in_precision(replace(clean, signals=signals, valid=valid)), frame, samples)


def cut(x: Array, length: int) -> Array:
    """The start of the last axis. A concrete array is cut by NumPy, because JAX would compile for each length."""
    return x[..., :length] if is_traced(x) else jax.device_put(np.asarray(x)[..., :length])


@lenient
def _clean(
    call: Call, cancel: bool, job: Job, frame: Frame, signals: Signals, known: Beats | None, cutoff: Array | None
) -> Preprocessed:
    _, mother, residual = Steps(call, job, frame, signals.shape[0]).cancelled(signals, known)
    band = residual.band if cancel else residual.uncancelled
    filtered, maternal_slots = call(_finish, band, mother.beats, residual.valid, cutoff)
    return Preprocessed(filtered, maternal_slots, residual.valid, cancel, residual, mother)


def _finish(band: Signals, maternal: Beats, valid: Mask, cutoff: Array | None) -> tuple[Signals, Int[Array, " slots"]]:
    samples = to_samples(maternal, len(valid))
    filtered = band if cutoff is None else band_pass(band, RATE, cutoff)
    return filtered * valid, packed(samples, used(maternal) & valid[samples], -1)
