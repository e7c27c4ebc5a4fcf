"""The usual steps of a `Chain`, the types that pass between them, and what trains or replaces them.

Between steps, signals run at `WIDE_RATE` or `RATE` whatever the input's rate. Beats are times in seconds, in a fixed
number of slots; the empty ones come last and hold `EMPTY`.
"""

from .analysis.explanation import explain
from .analysis.training import fit_judge, load_judge, save_judge
from .chain.rhythm.beats import EMPTY
from .chain.settings import RATE, WIDE_RATE, Heart, Settings
from .chain.steps.cancel import cancel
from .chain.steps.condition import condition
from .chain.steps.judge import Explanation, Judge, Vetoes, believe_all
from .chain.steps.mother import find_mother
from .chain.steps.refine import model_noise, refine
from .chain.steps.search import search
from .chain.tracking import evidence, log_likelihood, track
from .chain.types import Leads, NoiseModel, Proposal, Residual, Rhythm, Verdict

__all__ = [
    "EMPTY",
    "RATE",
    "WIDE_RATE",
    "Explanation",
    "Heart",
    "Judge",
    "Leads",
    "NoiseModel",
    "Proposal",
    "Residual",
    "Rhythm",
    "Settings",
    "Verdict",
    "Vetoes",
    "believe_all",
    "cancel",
    "condition",
    "evidence",
    "explain",
    "find_mother",
    "fit_judge",
    "load_judge",
    "log_likelihood",
    "model_noise",
    "refine",
    "save_judge",
    "search",
    "track",
]
