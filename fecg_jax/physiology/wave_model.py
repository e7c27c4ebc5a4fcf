"""Fit the P and T waves of the averaged beat together, so that each can be measured where it overlaps the other.

Each wave is one of a grid of bell shapes, with a free amplitude in every lead. Every pair of a P and a T shape is
fitted by generalised least squares. An interval is the mean of the posterior over the pairs, and its error is the
posterior's spread, which is large if the beat can be read in two ways. Times are in seconds from the QRS onset.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..bse.core.arrays import dot, unit
from ..bse.core.linalg import inverse_cholesky
from ..chain.settings import WIDE_RATE
from ..chain.signal.statistics import TINY
from .signal_averaging import TIME

_BIN = 4  # samples; the P and T waves are slow enough to be fitted to the means of this many
_TIME = TIME.reshape(-1, _BIN).mean(axis=1)
_LAG = _TIME - _TIME[0]
_BEFORE_QRS = 0.4  # one cardiac cycle is fitted, and this fraction of it lies before the middle of the QRS
_QRS_MARGIN = 0.004
_MOST_QRS = 0.02  # a time is left out if more than this fraction of the beats have a QRS there

# The T shapes. The fall's standard deviation is a fraction of the time of the peak, and the rise is as fast or slower.
_T_PEAK, _T_WIDTH, _T_RISE = (
    grid.ravel() for grid in np.meshgrid(np.geomspace(0.085, 0.48, 90), np.geomspace(0.06, 0.3, 17), [1, 1.7])
)
_T_SIGMA = _T_WIDTH * _T_PEAK
_QT = _T_PEAK + 2 * _T_SIGMA  # where the steepest tangent meets the baseline
# Cardiologists put the end of a steep wave later than that: this fraction of QT after the steepest point.
_T_END = _T_PEAK + _T_SIGMA + np.maximum(_T_SIGMA, 0.11 * _QT)
_LONGEST_QT = 0.62
_AT_T_EDGE = np.isin(_T_PEAK, (_T_PEAK.min(), _T_PEAK.max())) | (_T_WIDTH.min() == _T_WIDTH)
# The P shapes. Some are followed by atrial repolarisation (the Ta wave), which is wide and of the opposite sign.
_PR_STEP = 0.004
_PR, _P_SIGMA, _TA_HEIGHT = (
    grid.ravel() for grid in np.meshgrid(np.arange(0.032, 0.28, _PR_STEP), np.geomspace(0.006, 0.022, 6), [0, 0.35])
)
_P_REACH = 2.3  # standard deviations from the peak to the onset and to the end
_P_PEAK = _P_REACH * _P_SIGMA - _PR
_TA_DELAY, _TA_SIGMA = 0.055, 0.035
_LONG_PR = 0.22  # a longer PR interval is rarer than a U wave or a notched T wave, which look the same

# The logarithms of the priors. They are wide, and flat in log QT. The simpler shapes are preferred.
_T_PRIOR = -0.5 * (np.log(_T_WIDTH / 0.15) / 0.25) ** 2 - 1.5 * (_T_RISE > 1)
_P_PRIOR = -0.5 * (np.log(_PR / 0.11) ** 2 + np.log(_P_SIGMA / 0.012) ** 2) / 0.32**2 - 1.5 * (_TA_HEIGHT > 0)

# The autocovariance of what the shapes lack, relative to the power of the waves: their departure from a bell, and the
# ringing of the mains filter after the QRS.
_MODEL_ERROR = 0.04**2 * np.exp(-_LAG / 0.02) + 0.1**2 * np.cos(2 * np.pi * 52 * _LAG) * np.exp(-_LAG / 0.1)
_NOISE_TAPER = np.exp(-0.5 * (_LAG / 0.15) ** 2)  # the noise's autocovariance is poorly estimated at long lags
_LOADING = 0.02  # of the noise's power, added to the diagonal of its covariance
_LEAST_DISTINCT = 0.02  # two shapes differ by at least this fraction of their power
_EDGE_PROBABILITY = 0.1  # a wave is at the edge of its grid if the posterior has this much there


class Wave(NamedTuple):
    """The limits of one wave, and whether they can be trusted."""

    limits: Array  # its onset and end, or for the T wave its peak and end
    errors: Array  # the standard errors of those
    visible: Array  # whether it stands out from the noise
    at_edge: Array  # whether it reaches the edge of the range that was searched


def fit_p_and_t(means: Array, onset: Array, end: Array, rr: Array, rr_shares: Array) -> tuple[Wave, Wave, Array]:
    """Fit the P and T waves.

    Args:
        means: `(1 + half-samples, leads, time)`, the mean beats, with each lead scaled to a peak of one.
        onset: the time of the QRS onset.
        end: the time of the QRS end.
        rr: the mean RR interval.
        rr_shares: `(time,)`, the fraction of the RR intervals that have each length in samples.

    Returns:
        The P wave, the T wave, and the T wave's height in each of `means`, `(1 + half-samples, leads)`.
    """
    time, middle = jnp.asarray(_TIME, float) - onset, (end - onset) / 2
    # The average holds each wave three times: its own, and those of both neighbours, spread over the RR intervals.
    nearness = np.maximum(1 - np.abs((TIME - TIME[0])[:, None] - _LAG) * WIDE_RATE / _BIN, 0)
    repeat = _toeplitz(dot(rr_shares, jnp.asarray(nearness, float)).at[0].set(1))
    in_qrs = dot(repeat, (jnp.abs(time - middle) < middle + _QRS_MARGIN).astype(float))
    fitted = (in_qrs < _MOST_QRS) & (time > middle - _BEFORE_QRS * rr) & (time < middle + (1 - _BEFORE_QRS) * rr)

    binned = means.reshape(*means.shape[:2], -1, _BIN).mean(axis=-1)
    binned = (binned - jnp.sum(binned * fitted, axis=-1, keepdims=True) / jnp.maximum(fitted.sum(), 1)) * fitted
    beat, whiten, leads = _whitened(binned[0], binned[1:] - binned[0], fitted)
    observe = dot(repeat, whiten)
    t_waves = dot(_t_shapes(time) * (time > middle), observe)
    p, t = unit(dot(_p_shapes(time), observe)), unit(t_waves)

    # The power that each shape explains alone, and that each pair explains: (T shapes, P shapes).
    p_sizes, t_sizes, overlap = dot(p, beat.T), dot(t, beat.T), dot(t, p.T)
    p_alone, t_alone = jnp.sum(p_sizes**2, axis=1), jnp.sum(t_sizes**2, axis=1, keepdims=True)
    distinct = jnp.maximum(1 - overlap**2, _LEAST_DISTINCT)
    explained = (t_alone + p_alone - 2 * overlap * dot(t_sizes, p_sizes.T)) / distinct

    # The T wave is the first wave after the QRS, and both waves lie between two QRS complexes.
    longest_pr = rr - (end - onset)
    possible = (rr + _P_PEAK > (_T_PEAK - 4.5 * _T_SIGMA)[:, None]) & (rr + 0.02 > _QT)[:, None]
    possible &= (_PR > 3.5 * _P_SIGMA) & (longest_pr > _PR)
    explained = jnp.where(possible, explained, 0)
    # A residual that is larger than the noise is counted as noise too.
    residual, freedom = jnp.sum(beat**2) - explained.max(), leads * jnp.maximum(fitted.sum() - 4, 1)
    variance = jnp.maximum(residual / freedom, 1)
    misfit = freedom * (1 - 1 / variance)
    # A very long PR interval must gain more than all that the model leaves unexplained.
    log_posterior = explained / (2 * variance) + _T_PRIOR[:, None] + (_P_PRIOR - misfit * (_PR > _LONG_PR))
    posterior = possible * jnp.exp(jnp.clip(log_posterior - log_posterior.max(), -40, 0))
    p_posterior, t_posterior = (part / (part.sum() + TINY) for part in (posterior.sum(axis=0), posterior.sum(axis=1)))

    best_t = jnp.argmax(t_posterior)
    best_p = jnp.argmax(posterior[best_t])
    # By chance, the best of the shapes explains a little more than one unit of power for each lead.
    both, chance = explained[best_t, best_p] / variance, 16 + 2.5 * leads
    p_edge = (jnp.minimum(longest_pr - _PR_STEP, _PR.max()) <= _PR) | (_PR.min() == _PR)
    t_edge = (jnp.minimum(rr - 0.01, _LONGEST_QT) < _QT) | _AT_T_EDGE
    p_limits, t_limits = np.stack([-_PR, _P_PEAK + _P_REACH * _P_SIGMA]), np.stack([_T_PEAK, _T_END])
    p_wave = _summary(p_posterior, p_limits, both - t_alone.max() / variance > chance, p_edge)
    t_wave = _summary(t_posterior, t_limits, both - p_alone.max() / variance > chance, t_edge)

    # If the T wave runs off its grid, the P shape may have been fitted to the rest of it.
    p_wave = p_wave._replace(at_edge=p_wave.at_edge | (t_wave.at_edge & t_wave.visible))

    without_p = t[best_t] - overlap[best_t, best_p] * p[best_p]
    heights = dot(binned, dot(whiten, without_p)) / (dot(t_waves[best_t], without_p) + TINY)
    return p_wave, t_wave, heights


def _whitened(beat: Array, noise: Array, fitted: Array) -> tuple[Array, Array, Array]:
    """Make the errors of the beat independent and of unit variance, across leads and over time.

    Returns:
        The whitened beat, the matrix that whitens a row over time and removes its baseline, and the number of
        independent leads.
    """
    count = jnp.maximum(fitted.sum(), 1)

    def across_leads(x: Array) -> Array:
        return dot(x, x.mT).mean(axis=0) / count

    covariance = across_leads(noise)
    loading = _LOADING * jnp.diagonal(covariance) + 1e-8
    mix = inverse_cholesky(covariance + jnp.diag(loading), loading > 0)
    beat, noise = dot(mix, beat), dot(mix, noise)
    covariance = across_leads(noise)  # it is the identity, unless leads are dead or repeat others
    leads = jnp.maximum(jnp.trace(covariance) ** 2 / (jnp.sum(covariance**2) + TINY), 1)

    spectrum = jnp.abs(jnp.fft.rfft(noise, 2 * len(_TIME))) ** 2
    autocovariance = jnp.fft.irfft(spectrum.mean(axis=0).sum(axis=0))[: len(_TIME)] / (count * leads)
    power = jnp.maximum(jnp.sum(beat**2) / (count * leads) - autocovariance[0], 0)
    errors = autocovariance * _NOISE_TAPER + power * _MODEL_ERROR + _LOADING * (_LAG == 0)
    whiten = inverse_cholesky(_toeplitz(errors), fitted).T
    baseline = unit(whiten.sum(axis=0))
    whiten -= jnp.outer(dot(whiten, baseline), baseline)
    return dot(beat, whiten), whiten, leads


def _summary(posterior: Array, limits: np.ndarray, visible: Array, edge: Array) -> Wave:
    mean = jnp.sum(limits * posterior, axis=1)
    # The mean absolute deviation, unlike the variance, is not dominated by a distant reading that is very improbable.
    errors = (np.pi / 2) ** 0.5 * jnp.sum(jnp.abs(limits - mean[:, None]) * posterior, axis=1)
    return Wave(mean, errors, visible, jnp.sum(posterior * edge) > _EDGE_PROBABILITY)


def _t_shapes(time: Array) -> Array:
    distance = (time - _T_PEAK[:, None]) / _T_SIGMA[:, None]
    return _bell(jnp.where(distance < 0, distance / _T_RISE[:, None], distance))


def _p_shapes(time: Array) -> Array:
    since_peak = time - _P_PEAK[:, None]
    return _bell(since_peak / _P_SIGMA[:, None]) - _TA_HEIGHT[:, None] * _bell((since_peak - _TA_DELAY) / _TA_SIGMA)


def _bell(distance: Array) -> Array:
    return jnp.exp(-0.5 * distance**2)


def _toeplitz(row: Array) -> Array:
    index = jnp.arange(len(row))
    return row[jnp.abs(index - index[:, None])]
