"""Simulators of the papers' sources and mixtures, and of abdominal recordings with known beats.

The random ones take a key, and work under `vmap`.
"""

from .abdomen import Abdominal, abdominal
from .body import belt, grid, on_belly, ring
from .mixtures import LI_2016_MIXING, Mixture, add_noise, add_outliers, mixture, random_mixing
from .rhythms import rhythm
from .signals import (
    breathing,
    correlated_sources,
    electrode_artefact,
    fetal_ecg,
    gaussian_noise,
    maternal_ecg,
    muscle_artefact,
)

__all__ = [
    "LI_2016_MIXING",
    "Abdominal",
    "Mixture",
    "abdominal",
    "add_noise",
    "add_outliers",
    "belt",
    "breathing",
    "correlated_sources",
    "electrode_artefact",
    "fetal_ecg",
    "gaussian_noise",
    "grid",
    "maternal_ecg",
    "mixture",
    "muscle_artefact",
    "on_belly",
    "random_mixing",
    "rhythm",
    "ring",
]
