"""The algorithm of `wold`: second-order separation from the part of the spectrum that the sources do not share.

The paper assumes sharp spectral lines, which only exactly periodic sources have. The rate of a real heart varies, so
its harmonics are broad and overlap those of the other heart. Both cases are solved here, and the better answer is kept.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import covariance, dot, inverse_root, select
from ..core.joint import joint_diagonalise
from ..core.lag import symmetric_covariance
from ..core.linalg import inverse_cholesky
from ..core.loop import Limits, Run
from ..core.method import Problem
from ..core.status import Status, code
from .spectral_lines import Lines, crosstalk, find_peaks, unshared_lines


def separate_wold(
    problem: Problem, limits: Limits, unroll: int | None, lags: Array, sources: int | None, max_lines: int
) -> Run:
    """Separate the sources. The result's `w` has one filter for each, in whitened coordinates."""
    z = problem.z
    if sources is not None and sources > len(z):
        raise ValueError(f"sources = {sources} is more than the {len(z)} channels; no filter can separate that many")
    wanted = jnp.arange(sources or len(z)) < problem.alive.sum()
    peaks = find_peaks(z, max_lines)
    lines = unshared_lines(peaks, wanted, z.shape[1])
    sharp = _from_sharp_lines(lines, wanted & lines.enough, lags, limits, unroll)
    broad = _from_broad_lines(problem, len(wanted), lags, limits, unroll)
    run = select(lines.enough & (crosstalk(peaks, sharp.w) <= crosstalk(peaks, broad.w)), sharp, broad)
    return run._replace(status=jnp.where(peaks.featureless | lines.locked, code(Status.TOO_FEW_LINES), run.status))


def _from_sharp_lines(lines: Lines, alive: Array, lags: Array, limits: Limits, unroll: int | None) -> Run:
    """The paper's eqs. 26 to 36: whiten the unshared lines, and jointly diagonalise their lagged covariances."""
    basis = jnp.where(alive[:, None], lines.directions, 0.0)
    powers = dot(dot(basis[None], lines.powers), basis.T[None])
    white = inverse_cholesky(powers.sum(axis=0), alive)
    powers = dot(dot(white[None], powers), white.T[None])
    waves = jnp.cos(2 * jnp.pi * lags.astype(powers.dtype)[:, None] * lines.frequencies[None])
    matrices = dot(waves, powers.reshape(len(powers), -1)).reshape(len(lags), *white.shape)
    run = joint_diagonalise(matrices, alive, limits, unroll)
    return run._replace(w=dot(dot(run.w, white), basis))


def _from_broad_lines(problem: Problem, count: int, lags: Array, limits: Limits, unroll: int | None) -> Run:
    """The same steps on the levelled spectrum. Of the separated sources, the `count` most predictable are kept."""
    levelled = _levelled(problem.z)
    white = inverse_cholesky(covariance(levelled, levelled), problem.alive)
    y = dot(white, levelled)
    matrices = jax.lax.map(lambda lag: symmetric_covariance(y, lag), lags)
    run = joint_diagonalise(matrices, problem.alive, limits, unroll)
    autocorrelations = jnp.sum(dot(run.w[None], matrices) * run.w[None], axis=2)
    _, kept = jax.lax.top_k(jnp.sum(autocorrelations**2, axis=0), count)
    return run._replace(w=dot(run.w[kept], white))


def _levelled(z: Array) -> Array:
    """Filter all channels alike, so that no frequency is much stronger than the average.

    Real sources are correlated mainly through a few strong frequencies, such as baseline wander or two harmonics that
    happen to coincide. After this filter they are outweighed by the many frequencies that belong to only one source.
    """
    spectrum = jnp.fft.rfft(z)
    power = jnp.sum(spectrum.real**2 + spectrum.imag**2, axis=0)
    padded = jnp.pad(power, 1, mode="edge")
    nearby = (padded[:-2] + power + padded[2:]) / 3
    gain = inverse_root(nearby + power.mean())
    return jnp.fft.irfft(spectrum * gain.astype(spectrum.dtype)[None], z.shape[1])
