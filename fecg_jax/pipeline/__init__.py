"""From a raw recording to beats. `analyze` runs these stages; each can be called alone or replaced through `Stages`.

Between stages, beats are times in seconds, and signals run at `WIDE_RATE` or `RATE` whatever the input's rate.
"""

from .analysis import Analysis
from .cancellation import Residual, cancel_maternal
from .candidates import find_candidates
from .chain import Stages, analyze
from .conditioning import Conditioned, condition, fill_gaps
from .maternal import detect_maternal
from .refinement import Rhythm, refine
from .search import choose
from .settings import RATE, WIDE_RATE, Heart, Settings
from .tracking import track
from .verdict import Verdict, judge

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
    "refine",
    "track",
]
