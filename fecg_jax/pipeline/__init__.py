"""The chain on the host: `analyze`, and its stages on NumPy arrays, to call alone or to replace through `Stages`.

Between stages, beats are times in seconds, and signals run at `WIDE_RATE` or `RATE` whatever the input's rate.
"""

from ..chain.settings import RATE, WIDE_RATE, Heart, Settings
from .adapter import Stages
from .analysis import Analysis
from .driver import analyze
from .rhythms import log_likelihood
from .stages import (
    cancel_maternal,
    choose,
    condition,
    detect_maternal,
    fill_gaps,
    find_candidates,
    judge,
    refine,
    track,
)
from .types import Conditioned, Residual, Rhythm, Verdict

__all__ = [
    "RATE",
    "WIDE_RATE",
    "Analysis",
    "Conditioned",
    "Heart",
    "Residual",
    "Rhythm",
    "Settings",
    "Stages",
    "Verdict",
    "analyze",
    "cancel_maternal",
    "choose",
    "condition",
    "detect_maternal",
    "fill_gaps",
    "find_candidates",
    "judge",
    "log_likelihood",
    "refine",
    "track",
]
