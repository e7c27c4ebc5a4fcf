"""Matched filters over the leads and their nearby delays.

This is the least-squares filter aimed at pulses on the current beats: the reference term of Zhang et al. 2009, with the
reference made by the program. Each block has its own. Its covariance is local, so it turns away from a burst of noise.
Its template comes from the beats of *other* blocks, so a beat cannot vouch for itself.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from scipy import signal

from ..core.arrays import dot
from .settings import RATE, Heart, Settings
from .signal import around, cut, in_parallel, typical

_LOCAL_SHARE = 0.6  # of a block's covariance that comes from it and its neighbours; the rest is its window's
_MAX_TAPS = 13


class Matcher:
    """The noise model of ``(leads, samples)`` at `RATE`, which serves any number of templates."""

    def __init__(self, signals: np.ndarray, heart: Heart, settings: Settings) -> None:
        self.signals, self.settings = signals, settings
        reach = round(heart.reach * RATE)
        self.stride = -(-2 * reach // (_MAX_TAPS - 1))
        self.reach = reach // self.stride * self.stride
        self.windows = -(-signals.shape[1] // settings.window_samples)
        loading = np.float32(heart.loading)
        self.factors = in_parallel(lambda i: _factorise(self._window(i), loading, *self._shape), range(self.windows))

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.settings.window_blocks, self.reach, self.stride

    def _window(self, index: int) -> np.ndarray:
        length = self.settings.window_samples
        return cut(self.signals, index * length - self.reach, length + 2 * self.reach)

    def templates(self, beats: np.ndarray, weights: np.ndarray, first: int, blocks: int) -> np.ndarray:
        """For each of ``blocks`` from ``first``, the weighted mean beat of the other blocks near it."""
        position = beats * RATE
        whole = np.floor(position).astype(int)
        wider, part = around(self.signals, whole, self.reach, self.reach + 1), (position - whole)[:, None]
        shapes = (wider[..., :-1] * (1 - part) + wider[..., 1:] * part)[..., :: self.stride]
        shapes = shapes.transpose(1, 2, 0).reshape(len(beats), shapes.shape[0] * shapes.shape[2])
        energy = np.sum(shapes**2, axis=1)
        weights = weights * np.minimum(typical(energy) / (energy + 1e-20), 1)  # an artefact must not take over
        sums = np.zeros((blocks, shapes.shape[1] + 1))
        block = np.clip(whole // self.settings.block_samples - first, 0, blocks - 1)
        np.add.at(sums, block, np.column_stack([shapes * weights[:, None], weights]))
        fade = np.exp(-self.settings.block / self.settings.memory)
        earlier, later = (signal.lfilter([0, fade], [1, -fade], rows, axis=0) for rows in (sums, sums[::-1]))
        others = earlier + later[::-1]
        return (others[:, :-1] / (others[:, -1:] + 1e-30)).astype(np.float32)

    def in_window(self, index: int, templates: np.ndarray) -> np.ndarray:
        """Filter one window with its blocks' templates. A beat that is like its template gives one."""
        filtered = np.asarray(_filter(self._window(index), self.factors[index], templates, *self._shape))
        return filtered[: self.signals.shape[1] - index * self.settings.window_samples]

    def throughout(self, beats: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Filter the whole recording for the given beats."""
        templates = self.templates(beats, weights, 0, self.windows * self.settings.window_blocks)
        return np.concatenate([self.in_window(*item) for item in enumerate(np.split(templates, self.windows))])


def _delayed(window: Array, blocks: int, reach: int, stride: int) -> Array:
    """``(blocks, taps × leads, samples in a block)``."""
    length = window.shape[1] - 2 * reach
    taps = jnp.concatenate([window[:, at : at + length] for at in range(0, 2 * reach + 1, stride)])
    return taps.reshape(len(taps), blocks, -1).swapaxes(0, 1)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _factorise(window: Array, loading: Array, blocks: int, reach: int, stride: int) -> Array:
    """The Cholesky factor of each block's covariance."""
    taps = _delayed(window, blocks, reach, stride)
    own = dot(taps, taps.mT)
    power = jnp.trace(own, axis1=1, axis2=2)
    usual = jnp.nan_to_num(jnp.nanmedian(jnp.where(power > 0, power, jnp.nan)), nan=1.0)
    weights = jnp.minimum(usual / (power + 1e-20), 1.0) * (power > 0).astype(power.dtype)
    common = jnp.sum(own * weights[:, None, None], axis=0, keepdims=True) / jnp.maximum(jnp.sum(power > 0), 1).astype(
        own.dtype
    )
    padded = jnp.concatenate([common, own, common])
    mixed = _LOCAL_SHARE * (padded[:-2] + 2 * own + padded[2:]) / 4 + (1 - _LOCAL_SHARE) * common
    diagonal = jnp.diagonal(mixed, axis1=1, axis2=2)
    load = loading * diagonal + 1e-4 * diagonal.mean(axis=1, keepdims=True) + 1e-12
    # One at a time: LAPACK's batches take over the thread pool that the other windows are running on.
    return jax.lax.map(lambda item: jnp.linalg.cholesky(item[0] + jnp.diag(item[1])), (mixed, load))


@partial(jax.jit, static_argnums=(3, 4, 5))
def _filter(window: Array, factors: Array, templates: Array, blocks: int, reach: int, stride: int) -> Array:
    filters = jax.lax.map(lambda item: cho_solve((item[0], True), item[1]), (factors, templates))
    filters = filters / (jnp.sum(filters * templates, axis=1, keepdims=True) + 1e-20)
    return dot(filters[:, None], _delayed(window, blocks, reach, stride)).ravel()
