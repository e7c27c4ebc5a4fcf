"""The mother's beats."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import select
from .settings import RATE, Settings
from .step1_condition import Leads
from .tools.beats import breadth, intervals, mean_beat, used, without
from .tools.evidence import blind_evidence
from .tools.matching import matcher_of
from .tools.rhythm import SURE_SNR, Rhythm, Scene, follow
from .tools.signals import band_pass, in_blocks, reduce_leads, smooth, typical
from .tools.tracking import best_path, slots_for

_CLEAR_SNR = 4.0
FOUND_SNR = 3.5  # a rhythm that is tracked in noise stays below it
_FETAL_BREADTH = 0.038  # seconds; a fast rhythm of narrower complexes may be the fetus's


class _Find(NamedTuple):
    rhythm: Rhythm
    interval: Array
    breadth: Array
    snr: Array


def find_mother(leads: Leads, settings: Settings) -> Rhythm:
    """The rhythm that dominates the band of an adult QRS. In two cases it looks again.

    A fetus can be that strong: so a fast, narrow rhythm is subtracted, and gives way to a slower, wider one beneath it.
    And an electrode's motion can drown that band: so a faint rhythm gives way to a clearer one an octave higher.
    """
    leads, settings = jax.lax.stop_gradient((leads, settings))
    signals, (low, high) = leads.signals[:, ::2] * leads.measured, settings.maternal_band

    def is_fetal(find: _Find) -> Array:
        return (find.interval < settings.fetal.usual[1]) & (find.breadth < _FETAL_BREADTH)

    def look(state: tuple[_Find, Array]) -> tuple[_Find, Array]:
        old, looks = state
        beneath = (looks > 0) & is_fetal(old) & (old.snr > _CLEAR_SNR)
        subtract = partial(without, signals, old.rhythm.beats, used(old.rhythm.beats), round(0.12 * RATE))
        rest, octave = jax.lax.cond(beneath, subtract, lambda: signals), jnp.where((looks > 0) & ~beneath, 2, 1)
        rhythm = _strongest(
            band_pass(rest, RATE, low * octave, high * octave) * leads.valid[:, ::2], leads.measured, settings
        )
        new = _Find(rhythm, typical(intervals(rhythm.beats)), qrs_breadth(rest, rhythm.beats), typical(rhythm.snr))
        slower = (new.interval > 1.1 * old.interval) & (new.breadth > 1.05 * old.breadth) & (new.snr > _CLEAR_SNR)
        clearer = (new.snr > 1.2 * old.snr) & (~is_fetal(new) | (new.interval > 0.95 * old.interval))
        return select((looks == 0) | jnp.where(beneath, slower, clearer), new, old), looks + 1

    def in_doubt(state: tuple[_Find, Array]) -> Array:
        return (state[1] < 2) & (is_fetal(state[0]) | (state[0].snr < SURE_SNR))

    blank, zero = jnp.zeros(signals.shape[1]), jnp.zeros(())
    nothing = Rhythm(jnp.zeros(slots_for(len(blank), settings.maternal)), blank, blank, blank)
    return jax.lax.while_loop(in_doubt, look, (_Find(nothing, zero, zero, zero), jnp.int32(0)))[0].rhythm


def qrs_breadth(signals: Array, beats: Array) -> Array:
    """The `breadth` of the mean complex at the beats, for leads at `RATE`."""
    return breadth(mean_beat(signals, beats, round(0.05 * RATE)), RATE)


def _strongest(band: Array, valid: Array, settings: Settings) -> Rhythm:
    heart = settings.maternal
    energy = smooth(band**2, 11)
    blocks = in_blocks(energy, round(heart.longest * RATE / 2))
    peaks = typical(blocks.max(axis=-1))[:, None]
    floors = typical(energy[:, :: -(-band.shape[1] // 256)])[:, None]
    # A lead counts by how far its beats stand out, and an artefact on one lead for no more than a large beat.
    weights = jnp.minimum(peaks / floors, 100)
    envelope = jnp.sqrt(jnp.sum(weights * jnp.minimum(energy / peaks, 2), axis=0))
    beats = best_path(blind_evidence(envelope, heart), heart).beats
    matcher = matcher_of(reduce_leads(band * jax.lax.rsqrt(peaks), settings.max_leads), heart, settings)
    return follow(Scene(matcher, valid, None), beats, heart, settings, rounds=1)[0]
