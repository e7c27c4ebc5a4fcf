import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fecg_jax as fj
from fecg_jax.cli.simulation import RHYTHMS
from fecg_jax.simulate import hearts, rhythms

simulate, KEYS = fj.simulate.abdominal, jax.random.split(jax.random.key(0), 24)
RING = np.asarray(fj.simulate.ring())


@jax.jit
def population(weeks, position=None):
    return jax.vmap(lambda key: simulate(key, 4, 250, weeks=weeks, electrodes=RING, fetal_position=position))(KEYS)


def fetal_size(made):
    return np.median(np.std(made.fetal_ecg, axis=-1))


@pytest.mark.slow
def test_size_and_rate_follow_age_and_depth():
    sizes = {weeks: fetal_size(population(float(weeks))) for weeks in (20, 26, 30, 36, 40)}
    assert sizes[20] < sizes[26] > 1.5 * sizes[30] < sizes[36]
    shallow, deep = (fetal_size(population(38.0, np.array([0, -depth, 0], "f"))) for depth in (0.05, 0.12))
    assert shallow > 1.5 * deep
    early, late = (np.sum(population(weeks).fetal_slots >= 0) for weeks in (20.0, 40.0))
    assert early / late == pytest.approx(148 / 138, abs=0.03)


@pytest.mark.slow
def test_the_mother_is_not_flat_and_differs_from_key_to_key():
    made = jax.vmap(lambda key: simulate(key, 4, 250, weeks=24, electrodes=fj.simulate.grid(6, 4)))(KEYS)
    singular = np.linalg.svd(np.asarray(made.maternal_ecg), compute_uv=False)
    assert made.signals.shape[1] == 24
    assert np.quantile(singular[:, 1] / singular[:, 0], 0.25) > 0.2
    assert np.std(np.log(singular[:, 0])) > 0.15


@pytest.mark.slow
def test_the_leads_are_a_dipoles_and_the_geometry_repeats_the_recording():
    electrodes = np.asarray(fj.simulate.belt(9))
    made = simulate(1, 4, 250, weeks=30, electrodes=electrodes, noise_uv=7.0, wander_db=-200, mains_db=-200)
    offsets = electrodes - np.asarray(made.fetal_position)
    field = offsets / np.linalg.norm(offsets, axis=1, keepdims=True) ** 3
    fit = np.linalg.lstsq(field[:-1] - field[-1], np.asarray(made.fetal_ecg))
    assert fit[1].sum() < 1e-4 * np.sum(np.square(made.fetal_ecg))
    assert np.std(made.signals - made.fetal_ecg - made.maternal_ecg) == pytest.approx(7, rel=0.02)
    geometry = {name: getattr(made, name) for name in ("electrodes", "fetal_position", "fetal_rotation")}
    np.testing.assert_allclose(
        simulate(1, 4, 250, weeks=30, fetal_db=0, **geometry).fetal_ecg, made.fetal_ecg, atol=1e-3
    )


def test_a_rotation_vector_is_scipys():
    for vector in np.array([[0, 0, 0], [0.3, -1.2, 2.0]], np.float32):
        np.testing.assert_allclose(hearts.rotation_matrix(vector), Rotation.from_rotvec(vector).as_matrix(), atol=1e-6)


@pytest.mark.slow
def test_gradients_agree_with_finite_differences(float64):
    rng = np.random.default_rng(0)
    given = {
        "electrodes": RING.astype(float),
        "fetal_position": np.array([0.01, -0.07, 0]),
        "fetal_rotation": np.zeros(3),
    }
    given |= {"weeks": np.array(27.0), "noise_uv": np.array(2.0), "fetal_times": np.array([0.3, 0.7, 1.2, -1])}
    probe = rng.normal(size=(4, 500))
    loss = jax.jit(
        jax.value_and_grad(lambda given: jnp.sum(simulate(jax.random.key(0), 2, 250, **given).signals * probe))
    )
    for name, slope in loss(given)[1].items():
        step = 1e-7 * rng.normal(size=given[name].shape)
        up, down = (loss(given | {name: given[name] + sign * step})[0] for sign in (1, -1))
        assert abs(up - down) > 0
        assert float(np.sum(slope * step)) == pytest.approx(float(up - down) / 2, rel=1e-5)


def test_given_times_are_the_beats():
    made = simulate(0, 4, 250, fetal_times=[0.2, 0.5, -1, 1.0, 3.1, 9], maternal_times=[0.4, 2.0], snr_db=60)
    assert (made.fetal_beats.tolist(), made.maternal_beats.tolist()) == ([50, 125, 250, 775], [100, 500])
    size = np.linalg.norm(made.fetal_ecg, axis=0)
    assert size[made.fetal_beats].min() > 1000 * size[400:700].max()


def test_rhythms_have_their_patterns():
    assert tuple(rhythms.PATTERNS) == RHYTHMS
    for kind, bpm in (("sinus", 140), ("2:1-block", 70), ("complete-block", 55), ("bigeminy", 148), ("trigeminy", 144)):
        times = np.asarray(fj.simulate.rhythm(0, kind, variability=0))
        assert np.sum(times >= 0) == pytest.approx(bpm, abs=1)
    assert np.diff(times[:7]).round(2).tolist() == pytest.approx([0.3, 0.52, 0.43] * 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fetal_position": (0, 0.05, 0)}, "outside the belly"),
        ({"fetal_position": (0, -7, 0)}, "metres"),
        (
            {"electrodes": np.vstack([[0, -0.07, 0], RING[1:]]), "fetal_position": (0, -0.07, 0)},
            "electrode 0.*fetal heart",
        ),
        ({"electrodes": 100 * RING, "fetal_position": (0, -0.07, 0)}, "metres"),
        ({"electrodes": RING.T}, r"\(leads \+ 1, 3\)"),
        ({"fetal_times": [1, 0.5]}, "out of order"),
        ({"maternal_times": [200, 400, 600]}, "not samples"),
        ({"weeks": 3}, "from 16 to 43"),
    ],
)
def test_what_cannot_be_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        simulate(0, 2, 100, **{"weeks": 30, "electrodes": RING} | options)


def test_the_plot_shows_every_electrode_and_heart():
    ax = fj.report.plot_belly(simulate(0, 2, 100, weeks=30, electrodes=RING, fetal_position=(0.02, -0.07, 0)))
    assert [text.get_text() for text in ax.texts] == ["1", "2", "3", "4", "ref"]
    assert "fetus, 7 cm deep" in ax.get_legend_handles_labels()[1]
