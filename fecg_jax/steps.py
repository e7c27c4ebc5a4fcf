"""The usual steps of a `Chain`, the types that pass between them, and what trains or replaces them.

Between steps, signals run at `WIDE_RATE` or `RATE` whatever the input's rate. Beats are times in seconds, in a fixed
number of slots; the empty ones come last and hold `EMPTY`.
"""

from .chain.rhythm.beats import EMPTY
from .chain.settings import RATE, WIDE_RATE
from .chain.steps.cancel import cancel
from .chain.steps.condition import condition
from .chain.steps.judge import Judge, believe_all
from .chain.steps.mother import find_mother
from .chain.steps.refine import model_noise, refine
from .chain.steps.search import search
from .chain.types import Leads, NoiseModel, Proposal, Residual, Rhythm, Verdict
from .pipeline.rhythms import track
from .pipeline.training import fit_judge, load_judge, save_judge

__all__ = [
    "EMPTY",
    "RATE",
    "WIDE_RATE",
    "Judge",
    "Leads",
    "NoiseModel",
    "Proposal",
    "Residual",
    "Rhythm",
    "Verdict",
    "believe_all",
    "cancel",
    "condition",
    "find_mother",
    "fit_judge",
    "load_judge",
    "model_noise",
    "refine",
    "save_judge",
    "search",
    "track",
]
