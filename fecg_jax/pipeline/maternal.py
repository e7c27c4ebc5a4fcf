"""The mother's beats."""

import numpy as np

from .conditioning import Conditioned, measured
from .evidence import blind_evidence
from .matching import Matcher
from .refinement import Rhythm, follow
from .settings import DEFAULTS, RATE, Settings
from .signal import band_pass, in_blocks, reduce_leads, smooth, typical
from .tracking import track


def detect_maternal(leads: Conditioned, settings: Settings = DEFAULTS) -> Rhythm:
    """Find the rhythm that dominates the band of an adult QRS, and align its beats with a matched filter."""
    heart, valid = settings.maternal, measured(leads)
    band = band_pass(leads.signals[:, ::2], RATE, *settings.maternal_band)
    energy = smooth(band**2, heart.qrs * RATE / 2)
    peaks = np.array([typical(row) for row in in_blocks(energy, round(heart.usual[1] * RATE)).max(axis=-1)])
    floors = np.array([typical(row[::10]) for row in energy])
    # A lead counts by how far its beats stand out, and an artefact on one lead for no more than a large beat.
    weights = np.minimum(peaks / floors, 100)
    envelope = np.sqrt(np.maximum(weights @ np.minimum(energy / peaks[:, None], 2), 0))
    beats = track(blind_evidence(envelope, heart), heart)
    matcher = Matcher(
        reduce_leads(band / np.sqrt(peaks, dtype=np.float32)[:, None], settings.max_leads), heart, settings
    )
    return follow(matcher, beats, np.empty(0), valid, heart, rounds=1)
