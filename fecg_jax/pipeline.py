"""The older interface to the chain: its stages as functions of NumPy arrays.

Call the stages directly, or replace them in `analyze` through `Stages`. For new code, use `Chain` and `fecg_jax.steps`.
Between stages, beats are times in seconds, and signals are sampled at `WIDE_RATE` or `RATE`, whatever the input's rate.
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
