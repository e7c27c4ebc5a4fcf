"""Each classical canceller against a plain NumPy loop."""

import jax
import numpy as np
import pytest

import fecg_jax as fj
from fecg_jax.chain.cancellers.model import CENTRES, WIDTHS

FS = 125


@pytest.fixture(scope="module")
def made():
    made = fj.simulate.abdominal(0, 20, FS, 2, chest=True, wander_db=-60, mains_db=-60, snr_db=20)
    return np.asarray(made.signals, float), made.maternal_beats, np.asarray(made.signals - made.maternal_ecg)


def by_templates(lead, beats, components):
    starts = beats - round(0.25 * FS)
    stops = np.minimum(beats + round(0.45 * FS) + 1, [*starts[1:], len(lead)])
    times = starts[:, None] + np.arange(round(0.25 * FS) + round(0.45 * FS) + 1)
    own = (times >= 0) & (times < stops[:, None])
    stack = np.where(own, lead.take(times, mode="clip"), 0)
    u, s, vt = np.linalg.svd(stack, full_matrices=False)
    fits = u[:, :components] * s[:components] @ vt[:components] if components else stack.sum(0) / own.sum(0).clip(1)
    rest = lead.copy()
    rest[times[own]] -= np.broadcast_to(fits, own.shape)[own]
    return rest


def adaptive(lead, chest, recursive):
    reference, weights, inverse, errors = (
        np.pad(chest / np.sqrt(np.mean(chest**2)), 2),
        np.zeros(5),
        100 * np.eye(5),
        [],
    )
    for t, value in enumerate(lead):
        u, keep = reference[t : t + 5], 1 - 1 / (5 * FS)
        errors.append(value - weights @ u)
        gain = inverse @ u / (keep + u @ inverse @ u) if recursive else 0.1 * u / (5 + u @ u)
        weights, inverse = weights + errors[-1] * gain, (inverse - np.outer(gain, u @ inverse)) / keep
    return np.array(errors)


def extended_kalman(lead, beats):
    def wrap(angle):
        return np.angle(np.exp(1j * angle))

    def bumps(phase, slope=False):
        u = wrap(np.asarray(phase)[..., None] - CENTRES) / WIDTHS
        return np.exp(-(u**2) / 2) * (-u / WIDTHS if slope else 1)

    after = np.searchsorted(beats, np.arange(len(lead)), "right").clip(1, len(beats) - 1)
    paces = 2 * np.pi / (beats[after] - beats[after - 1])
    phases = wrap((np.arange(len(lead)) - beats[after - 1]) * paces)
    gram = bumps(phases).T @ bumps(phases)
    heights = np.linalg.solve(gram + np.diag(1e-4 * np.diag(gram) + 1e-6), lead @ bumps(phases))
    noise = np.diag([0.02**2, np.mean((lead - bumps(phases) @ heights) ** 2)])
    state, spread, rest = np.array([phases[0], lead[0]]), noise, []
    for phase, value, pace in zip(phases, lead, paces, strict=True):
        gain = spread @ np.linalg.inv(spread + noise)
        state = state + gain @ [wrap(phase - state[0]), value - state[1]]
        rest.append(value - state[1])
        change, slope = (heights @ (bumps(state[0] + pace, k) - bumps(state[0], k)) for k in (False, True))
        jacobian, strays = np.array([[1, 0], [slope, 1]]), [(0.1 * pace) ** 2, (0.3 * change) ** 2 + 1e-4 * noise[1, 1]]
        state, spread = (
            state + np.array([pace, change]),
            jacobian @ (spread - gain @ spread) @ jacobian.T + np.diag(strays),
        )
    return np.array(rest)


PAIRS = {
    "template": (fj.cancellers.template(), lambda x, beats: by_templates(x[0], beats, 0)),
    "template_pca": (fj.cancellers.template_pca(), lambda x, beats: by_templates(x[0], beats, 2)),
    "lms": (fj.cancellers.lms(taps=5), lambda x, _: adaptive(x[0], x[-1], False)),
    "rls": (fj.cancellers.rls(taps=5), lambda x, _: adaptive(x[0], x[-1], True)),
    "kalman": (fj.cancellers.kalman(), lambda x, beats: extended_kalman(x[0], beats)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_agrees_with_its_oracle_and_removes_the_mother(made, name):
    (x, beats, without_her), (canceller, oracle) = made, PAIRS[name]
    rest = np.asarray(jax.jit(lambda one, x, slots: one(x, slots, FS))(canceller, x, np.append(beats, [-1, -1])))
    np.testing.assert_allclose(rest[0], oracle(x, beats), atol=0.001 * x[0].std())
    assert np.std(rest[0] - without_her[0]) < 0.6 * np.std(x[0] - without_her[0])
