"""Baselines: the code that a capable user would write without this library."""

import numpy as np
from scipy import signal
from sklearn.decomposition import FastICA


def whiten(x: np.ndarray) -> np.ndarray:
    """Whiten with the Cholesky factor, so that the coordinates match those of the library's starting vectors."""
    centred = x - x.mean(axis=1, keepdims=True)
    return np.linalg.inv(np.linalg.cholesky(centred @ centred.T / x.shape[1])) @ centred


def _direction(y: np.ndarray, z: np.ndarray, tau: int, contrast: str) -> np.ndarray:
    """The gabse step up to a factor, with one evaluation of G and of g and one product with the data."""
    if contrast == "square":
        slope, shaped = y, y * y
    else:
        slope = np.tanh(y)
        shaped = np.log(np.cosh(y))
    weights = np.zeros_like(y)
    weights[..., tau:] = shaped[..., :-tau]
    weights[..., :-tau] += shaped[..., tau:]
    weights *= slope
    return weights @ z.T


def gabse_loop(z: np.ndarray, tau: int, starts: np.ndarray, contrast: str) -> tuple[np.ndarray, np.ndarray]:
    """Each start's weights and iterations, one run at a time in float64, to 1e-6 or 200 iterations."""
    answers, counts = np.array(starts, float), np.zeros(len(starts), int)
    for run, w in enumerate(answers):
        change, count = 1.0, 0
        while change >= 1e-6 and count < 200:
            step = _direction(w @ z, z, tau, contrast)
            step /= np.sqrt(step @ step)
            w, change, count = step, 1 - abs(step @ w), count + 1
        answers[run], counts[run] = w, count
    return answers, counts


def gabse_batched(z: np.ndarray, tau: int, starts: np.ndarray, contrast: str) -> tuple[np.ndarray, np.ndarray]:
    """Like `gabse_loop`, but in float32 and in batches of 32 runs that fit the cache. Converged runs are dropped."""
    z, w, counts = z.astype(np.float32), np.array(starts, np.float32), np.zeros(len(starts), int)
    active = np.arange(len(w))
    while len(active):
        tile = active[:32]
        step = _direction(w[tile] @ z, z, tau, contrast)
        step /= np.linalg.norm(step, axis=1, keepdims=True)
        change = np.minimum(np.sum((step - w[tile]) ** 2, axis=1), np.sum((step + w[tile]) ** 2, axis=1)) / 2
        w[tile] = step
        counts[tile] += 1
        active = np.concatenate([tile[(change >= 1e-6) & (counts[tile] < 200)], active[32:]])
    return w, counts


def plain_chain(x: np.ndarray, fs: float) -> np.ndarray:
    """Find fetal beats by template subtraction, FastICA and peak picking. The most regular source is chosen."""
    x = np.nan_to_num(x - np.nanmedian(x, axis=1, keepdims=True))
    x = signal.sosfiltfilt(signal.butter(2, (8, 80), "bandpass", fs=fs, output="sos"), x)
    lead = np.linalg.eigh(x @ x.T)[1][:, -1] @ x
    span = np.arange(-round(0.2 * fs), round(0.25 * fs))
    maternal = _peaks(lead, fs, 0.4)
    around = maternal[(maternal >= -span[0]) & (maternal < x.shape[1] - span[-1]), None] + span
    for row in x:
        template = np.median(row[around], axis=0)
        row[around] -= np.outer(row[around] @ template / (template @ template), template)
    sources = FastICA(random_state=0).fit_transform(x.T).T

    def regularity(beats: np.ndarray) -> float:
        steady = np.sum(np.abs(np.diff(beats, 2)) < 0.03 * fs)
        return steady - np.sum(np.abs(beats[:, None] - maternal[None]).min(axis=1) < 0.03 * fs)

    return max((_peaks(source, fs, 0.28) for source in sources), key=regularity)


def _peaks(y: np.ndarray, fs: float, apart: float) -> np.ndarray:
    seconds = y[: len(y) // round(fs) * round(fs)].reshape(-1, round(fs))
    up, down = np.median(seconds.max(axis=1)), np.median(-seconds.min(axis=1))
    return signal.find_peaks(y if up > down else -y, height=0.4 * max(up, down), distance=apart * fs)[0]
