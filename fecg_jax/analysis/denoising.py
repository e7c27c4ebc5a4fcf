"""`denoise`: clean the fetal ECG of a recording, a minute at a time."""

import math
from collections.abc import Iterator

import numpy as np

from .._runtime.staging import staged
from ..chain.detection import Detection
from ..chain.host import filled, on_host
from ..chain.settings import DEFAULTS
from ..physiology.waveform.cleaning import CleanECG, Noisy, clean
from ..physiology.waveform.stretches import BLOCK
from .result import Analysis

_MARGIN = 4.0  # Seconds at each end of a window that only serve as context.
_BEATS_PER_SECOND = 3.2  # A window has slots for this rate. A faster heart gets a multiple, which is compiled anew.


def denoise(analysis: Analysis | Detection) -> CleanECG:
    """Remove the noise from the fetal ECG, so that the P, QRS and T waves of each beat can be seen.

    Each beat is estimated from the beats of the minute around it. It follows changes of rate and shape, and keeps its
    own shape where that differs by more than the noise can explain.

    Args:
        analysis: the result of `analyze`, of any length, or of `detect`. For the second of twins, pass its `twin`.
            With the result of `detect`, this function is pure, and works under `jit`, `vmap` and `grad`.

    Returns:
        The clean `signals` and their standard `error`. Both have the shape and the units of `fetal_ecg`. The signals
        are zero in a lost stretch, and if no fetus was found.

    Raises:
        ValueError: if `analysis` is not one `Analysis` or one `Detection`.

    Examples:
        >>> import fecg_jax as fj
        >>> recording = fj.simulate.abdominal(0)
        >>> clean = fj.denoise(fj.analyze(recording))
        >>> bool(np.corrcoef(clean.signals[0], recording.fetal_ecg[0])[0, 1] > 0.98)
        True
    """
    if isinstance(analysis, Detection):
        return _of_detection(analysis)
    if not isinstance(analysis, Analysis):
        raise ValueError(f"denoise takes the result of analyze or detect, not {type(analysis).__name__}")
    (signals, error), start = np.empty((2, *analysis.fetal_ecg.shape), analysis.fetal_ecg.dtype), 0
    for piece in clean_pieces(analysis):
        stop = start + piece.signals.shape[1]
        signals[:, start:stop], error[:, start:stop], start = piece.signals, piece.error, stop
    return CleanECG(signals, error)


def clean_pieces(analysis: Analysis, start: int = 0, stop: int | None = None) -> Iterator[CleanECG]:
    """Yield the samples of `denoise` from `start` to `stop`, in consecutive pieces of at most a minute.

    Only one window of `fetal_ecg` is read at a time, so it may be on disk.
    """
    fs, samples = analysis.fs, analysis.fetal_ecg.shape[1]
    seconds = DEFAULTS.frame_seconds(min(samples / fs, DEFAULTS.segment))
    length, margin, stop = math.ceil(seconds * fs), round(_MARGIN * fs), samples if stop is None else min(stop, samples)
    step = length if samples <= length else length - 2 * margin
    for begin in range(start - start % step, stop, step):
        first = max(min(begin - margin, samples - length), 0)
        whole = _of_window(analysis, first, length)
        kept = slice(max(begin, start) - first, min(begin + step, stop) - first)
        yield CleanECG(whole.signals[:, kept], whole.error[:, kept])


def _of_window(analysis: Analysis, first: int, length: int) -> CleanECG:
    room = BLOCK * math.ceil(length / analysis.fs * _BEATS_PER_SECOND / BLOCK - 0.01)

    def slots(beats: np.ndarray) -> np.ndarray:
        inside = beats[slice(*np.searchsorted(beats, [first, first + length]))] - first
        return filled(inside, room * max(math.ceil(len(inside) / room), 1), -1, np.int32)

    ecg, lost = analysis.fetal_ecg[:, first : first + length], np.zeros(length, bool)
    for start, stop in analysis.lost[(analysis.lost[:, 1] > first) & (analysis.lost[:, 0] < first + length)] - first:
        lost[max(start, 0) : stop] = True
    units = np.fmax.reduce(np.abs(ecg), axis=None, initial=0) or 1.0  # rescale, so that any amplitude fits float32
    beats = slots(analysis.fetal_beats), slots(analysis.maternal_beats)
    with on_host():
        result = staged(clean, Noisy(filled(ecg / units, length), *beats, lost, float(analysis.fs)))
    return CleanECG(np.asarray(result.signals) * units, np.asarray(result.error) * units)


def _of_detection(detection: Detection) -> CleanECG:
    if detection.fetal_ecg.ndim != 2:
        raise ValueError("this Detection holds a batch of recordings; call jax.vmap(denoise) on it")
    noisy = Noisy(
        detection.fetal_ecg, detection.fetal_slots, detection.maternal_slots, detection.loss != 0, detection.fs
    )
    return staged(clean, noisy)
