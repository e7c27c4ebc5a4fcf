"""Scores for separated sources and for detected beats."""

from .beats import BeatScore, match_beats, score_beats
from .separation import beat_snr_db, correlation, performance_index, sir_db, snr_db, wold_index
from .slots import score_slots

__all__ = [
    "BeatScore",
    "beat_snr_db",
    "correlation",
    "match_beats",
    "performance_index",
    "score_beats",
    "score_slots",
    "sir_db",
    "snr_db",
    "wold_index",
]
