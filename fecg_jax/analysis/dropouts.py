"""Find samples that a recorder dropped without marking them, as a wireless link does when it loses a packet.

Dropped samples shorten one fetal interval, which then looks like an early beat. But they also shorten the maternal
interval that spans the same moment, by the same amount, and an early fetal beat does not.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..bse.core.status import Status
from ..chain.detection import Detection
from ..chain.settings import FETAL_QRS_REACH

_WINDOW = 9  # The typical interval is the median of this many intervals.
# A step in the fetal rhythm must exceed both this many seconds and this many median changes of interval.
_LEAST_STEP, _STEP_SPREADS = 0.025, 6.0
_LEAST_SPREAD = 0.004  # The timing error of a maternal interval in seconds, however steady the heart is.
_TAIL = 3  # The degrees of freedom of the Student's t distribution that describes the maternal deviations.
_LEAST_EVIDENCE = 4.0  # The log-likelihood ratio for a dropout. Fewer than 1 in 50 early beats reach it by chance.


def with_dropouts_marked(detection: Detection) -> Detection:
    """Mark the time between two fetal beats as lost wherever samples were dropped between them."""
    fetal, maternal = (slots[slots >= 0] for slots in (detection.fetal_slots, detection.maternal_slots))
    shortened = dropouts(fetal / detection.fs, maternal / detection.fs)
    if not len(shortened):
        return detection
    loss, margin = np.array(detection.loss), round(FETAL_QRS_REACH * detection.fs)
    for start, stop in zip(fetal[shortened], fetal[shortened + 1], strict=True):
        if not loss[start:stop].any():
            loss[start + margin : stop - margin] = Status.LOST_SAMPLES
    return replace(detection, loss=loss, source=np.where(loss == 0, detection.source, 0))


def dropouts(fetal: np.ndarray, maternal: np.ndarray) -> np.ndarray:
    """The indices of the fetal intervals in which samples were dropped, from both hearts' beats in seconds."""
    if min(len(fetal), len(maternal)) <= _WINDOW:
        return np.empty(0, int)
    intervals = np.diff(fetal)
    usual = np.median(sliding_window_view(np.pad(intervals, _WINDOW // 2, "reflect"), _WINDOW), axis=1)
    least = max(_LEAST_STEP, _STEP_SPREADS * np.median(np.abs(np.diff(intervals))))
    shortfall = (usual - intervals) % usual  # the interval is longer than usual if a beat was dropped too
    is_pause = np.pad(intervals - usual > least, 1)
    is_step = (shortfall > least) & (shortfall < usual - least) & (intervals < 2 * usual)
    steps = np.flatnonzero(is_step & ~is_pause[2:])  # an early beat is usually followed by a pause

    lengths = np.diff(maternal)
    beats_spanned = np.maximum(np.round(lengths / np.median(lengths)), 1)  # or a missed beat's neighbours seem short
    neighbours = np.pad(lengths / beats_spanned, 1, "reflect")
    deviations = (neighbours[:-2] + neighbours[2:]) / 2 - lengths
    spread = max(_LEAST_SPREAD, 1.3 * np.median(np.abs(deviations)))  # the scale of the t distribution
    evidence = np.zeros(len(steps))
    for k, step in enumerate(steps):
        spanning = deviations[(maternal[1:] > fetal[step]) & (maternal[:-1] < fetal[step + 1])]
        if len(spanning):
            ratios = _density((spanning - shortfall[step]) / spread) / _density(spanning / spread)
            evidence[k] = np.log(ratios.mean())
    # A link that drops one packet usually drops more, so the other steps of the segment add their evidence.
    total = evidence + np.maximum(evidence.sum() - evidence, 0)
    return steps[(total > _LEAST_EVIDENCE) & (evidence > -_LEAST_EVIDENCE / 2)]


def _density(deviation: np.ndarray) -> np.ndarray:
    return np.asarray((1 + deviation**2 / _TAIL) ** (-(_TAIL + 1) / 2))
