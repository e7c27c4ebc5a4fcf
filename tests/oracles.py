"""Plain NumPy: the papers' hand-derived steps, and data with a known answer. Nothing here uses the package."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from sklearn.decomposition import FastICA

TAU = 50
# G, g and g'.
CONTRASTS = {
    "linear": (lambda u: u, np.ones_like, np.zeros_like),
    "square": (np.square, lambda u: 2 * u, lambda u: np.full_like(u, 2)),
    "cube": (lambda u: u**3, lambda u: 3 * u**2, lambda u: 6 * u),
    "logcosh": (lambda u: np.log(np.cosh(u)), np.tanh, lambda u: 1 - np.tanh(u) ** 2),
}


class Known(NamedTuple):
    x: np.ndarray
    sources: np.ndarray
    mixing: np.ndarray
    reference: np.ndarray


def pulses(period, samples, phase=0.0, width=1.5):
    since = (np.arange(samples) - phase + period / 2) % period - period / 2
    return np.exp(-0.5 * (since / width) ** 2)


def standardised(x):
    return (x - x.mean(axis=-1, keepdims=True)) / x.std(axis=-1, keepdims=True)


def known_mixture(samples=1000, seed=0):
    """Pulses every TAU samples, slower pulses, and two noises."""
    rng = np.random.default_rng(seed)
    wanted = pulses(TAU, samples, 7) + 0.02 * rng.normal(size=samples)
    sources = standardised(np.stack([wanted, pulses(83, samples, 30, 4), *rng.normal(size=(2, samples))]))
    mixing = rng.normal(size=(4, 4))
    return Known(mixing @ sources, sources, mixing, pulses(TAU, samples, 7, 2.5))


def whitener(x):
    return np.linalg.inv(np.linalg.cholesky(np.cov(x, bias=True)))


def whitened(x):
    return whitener(x) @ (x - x.mean(axis=1, keepdims=True))


def correlation(a, b):
    return abs(np.corrcoef(np.asarray(a), np.asarray(b))[0, 1])


def unit(w):
    return w / np.linalg.norm(w)


def lagged(z, tau):
    return z[:, tau:] @ z[:, :-tau].T / (z.shape[1] - tau)


def symmetric(z, tau):
    return lagged(z, tau) + lagged(z, tau).T


def sklearn_source(x, tau):
    """scikit-learn's one-unit FastICA, from the top eigenvector of S(tau)."""
    z = whitened(x)
    start = np.linalg.eigh(symmetric(z, tau))[1][:, ::-1].T
    return FastICA(algorithm="deflation", whiten=False, w_init=start, tol=1e-12, max_iter=1000).fit_transform(z.T)[:, 0]


def _pair(z, w, tau):
    return z[:, tau:], z[:, :-tau], w @ z[:, tau:], w @ z[:, :-tau]


def gabse(z, w, tau, contrast):
    (now, past, y, yd), (G, g, _) = _pair(z, w, tau), CONTRASTS[contrast]
    return np.mean(now * g(y) * G(yd) + past * G(y) * g(yd), axis=1)


def fastna(z, w, tau, contrast):
    (_, _, y, yd), (G, _, bend) = _pair(z, w, tau), CONTRASTS[contrast]
    return gabse(z, w, tau, contrast) - np.mean(bend(y) * G(yd) + G(y) * bend(yd)) * w


def temporal_nongaussian(z, w, tau, contrast):
    (now, past, y, yd), (G, g, _) = _pair(z, w, tau), CONTRASTS[contrast]
    return np.mean(now * (g(y) * G(y * yd) + yd * g(y * yd) * G(y)) + past * y * g(y * yd) * G(y), axis=1)


def fastica(z, w, contrast):
    _, g, bend = CONTRASTS[contrast]
    return np.mean(z * g(w @ z), axis=1) - np.mean(bend(w @ z)) * w


def kurtosis(z, w, normalised=False, as_printed=False):
    cubic = np.mean(z * (w @ z) ** 3, axis=1)
    return cubic / np.mean((w @ z) ** 4) - as_printed * w if normalised else cubic - 3 * w


def with_reference(z, w, tau, contrast, r, squared_error, steps, mu=None):
    """Zhang et al. 2009, algorithms 1 and 2."""
    r, weight = standardised(r), 1.0 if mu is None else mu
    for _ in range(steps):
        y = w @ z
        pull = np.mean(z * (r - y), axis=1) if squared_error else np.mean(y * r) * np.mean(z * r, axis=1)
        w = unit(gabse(z, w, tau, contrast) + weight * pull)
        if mu is None:
            weight = (-np.mean((w @ z - r) ** 2) if squared_error else np.mean(w @ z * r) ** 2) / 2
    return w


def semibse(z, w, tau, steps):
    b = 0.3
    for _ in range(steps):
        now, past, y, yd = _pair(z, w, tau)
        sign = np.sign(y - b * yd)
        w, b = unit(w - 0.1 * np.mean(sign * (now - b * past), axis=1)), b + 1e-4 * np.mean(sign * yd)
    return w


def jade(x):
    """The sources of JADE, by another route: the whole cumulant tensor, and a general optimiser over the rotations.

    The rotation maximises the sum of cum(y_i, y_i, y_k, y_l)² (Cardoso & Souloumiac 1993).
    """
    z, identity = whitened(x), np.eye(len(x))
    gaussian = sum(np.einsum(f"{pairs}->ijkl", identity, identity) for pairs in ("ij,kl", "ik,jl", "il,jk"))
    cumulants = np.einsum("it,jt,kt,lt->ijkl", z, z, z, z) / z.shape[1] - gaussian

    def rotation(angles):
        upper = np.zeros_like(identity)
        upper[np.triu_indices(len(x), 1)] = angles
        return linalg.expm(upper - upper.T)

    def cost(angles):
        return -np.sum(np.einsum("ai,aj,ijkl->akl", rotation(angles), rotation(angles), cumulants) ** 2)

    starts = np.random.default_rng(0).normal(size=(3, len(x) * (len(x) - 1) // 2))
    return rotation(min((optimize.minimize(cost, start) for start in starts), key=lambda found: found.fun).x) @ z


def finite_difference(function, at, direction, step=1e-5):
    """The fourth-order central difference of a function along a direction."""
    values = [np.asarray(function(at + k * step * direction)) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)
