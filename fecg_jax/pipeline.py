"""The chain on the host: `analyze`, and its stages on NumPy arrays, to call alone or to replace through `Stages`.

Between stages, beats are times in seconds, and signals run at `WIDE_RATE` or `RATE` whatever the input's rate.
"""

from .analysis.analyze import analyze
from .analysis.result import Analysis
from .chain.settings import RATE, WIDE_RATE, Heart, Settings
from .chain.tracking import log_likelihood
from .compat.adapter import Stages
from .compat.stages import (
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
from .compat.types import Conditioned, Residual, Rhythm, Verdict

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
