"""Scores for separated sources and for detected beats."""

from .beats import BeatScore, match_beats, score_beats
from .separation import correlation, performance_index, snr_db, wold_index
from .slots import score_slots

__all__ = [
    "BeatScore",
    "correlation",
    "match_beats",
    "performance_index",
    "score_beats",
    "score_slots",
    "snr_db",
    "wold_index",
]
