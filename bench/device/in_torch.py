"""`gabse` with the contrast logcosh, batched in PyTorch. It is a baseline, and takes the same steps as the library."""

import math

import numpy as np
import torch

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
# A GPU takes all its runs at once, and waits for the host only every few steps. A CPU takes what fits in its cache.
_ROWS, _STEPS_BETWEEN_CHECKS = (2**15, 4) if DEVICE.type == "cuda" else (64, 1)


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.float32, device=DEVICE)


def _step(w: torch.Tensor, z: torch.Tensor, taus: torch.Tensor, longest: int) -> torch.Tensor:
    """One step of each row of `w`, on shared data `(channels, samples)` or on a matrix of its own."""
    y = w @ z if z.ndim == 2 else torch.bmm(w[:, None], z)[:, 0]
    shaped = torch.nn.functional.softplus(2 * y).sub_(y).sub_(math.log(2))  # log cosh y, with no overflow
    shifts = torch.nn.functional.pad(shaped, (longest, longest)).unfold(1, y.shape[1], 1)
    rows = torch.arange(len(w), device=DEVICE)
    weights = shifts[rows, longest - taus].add_(shifts[rows, longest + taus]).mul_(y.tanh_())
    direction = weights @ z.T if z.ndim == 2 else torch.bmm(z, weights[..., None])[..., 0]
    return torch.nn.functional.normalize(direction, dim=1)


@torch.inference_mode()
def gabse(x: np.ndarray, taus: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and iterations of a run for each delay and start, to 1e-6 or 200 iterations. Ended runs are dropped.

    `x` is `(channels, samples)`, or has such a matrix for each run.
    """
    centred = (data := _tensor(x)) - data.mean(-1, keepdim=True)
    factor = torch.linalg.cholesky(centred.double() @ centred.double().mT / x.shape[-1]).float()
    z, w, delays = torch.linalg.solve_triangular(factor, centred, upper=False), _tensor(starts), _tensor(taus).long()
    counts, waiting = torch.zeros_like(delays), torch.arange(len(w), device=DEVICE)
    while len(waiting):
        rows = waiting[:_ROWS]
        own, count, going = w[rows], counts[rows], torch.ones_like(rows, dtype=torch.bool)
        own_data = z if z.ndim == 2 else z[rows]
        for _ in range(_STEPS_BETWEEN_CHECKS):
            new = _step(own, own_data, delays[rows], int(taus.max()))
            change = torch.minimum((new - own).square().sum(1), (new + own).square().sum(1)) / 2
            own, count = torch.where(going[:, None], new, own), count + going
            going &= (change >= 1e-6) & (count < 200)
        w[rows], counts[rows] = own, count
        waiting = torch.cat([rows[going], waiting[_ROWS:]])
    return w.cpu().numpy(), counts.cpu().numpy()
