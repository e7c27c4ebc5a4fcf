import jax
import numpy as np
import pytest
from sklearn.decomposition import FastICA

import fecg_jax as fj
from bench import cases
from bench.papers import wold2006
from fecg_jax import methods
from tests import oracles


@jax.jit
def indices(keys, periods, snr_db, offset=0):
    """The Wold paper's index for wold and for sobi, averaged over trials as the paper does."""

    def trial(key):
        source_key, mixing_key, noise_key = jax.random.split(key, 3)
        sources = fj.simulate.correlated_sources(source_key, periods)
        mixing = np.eye(2, dtype=np.float32) + jax.random.uniform(mixing_key, (2, 2), minval=-0.35, maxval=0.35)
        x = fj.simulate.add_noise(noise_key, mixing @ sources, snr_db)
        return [fj.metrics.wold_index(fj.separate(x, m).unmixing, mixing) for m in (methods.wold(), methods.sobi())]

    return [10 * jax.numpy.log10((10 ** (index / 10)).mean()) for index in jax.lax.map(trial, keys)]


@pytest.mark.parametrize("periods", [(110.0, 165.0), (111.3, 185.5), (93.6, 124.8)])
@pytest.mark.parametrize(("snr_db", "margin"), [(200.0, 20), (10.0, 3), (8.0, 3), (5.0, 3), (3.0, 3)])
@pytest.mark.slow
def test_wold_beats_sobi_on_shared_harmonics(periods, snr_db, margin):
    wold, sobi = indices(jax.random.split(jax.random.key(0), 8), np.array(periods), snr_db)
    assert wold < sobi - margin


@pytest.mark.slow
def test_wold_is_no_worse_on_uncorrelated_sources():
    wold, sobi = indices(jax.random.split(jax.random.key(0), 8), np.array([107.3, 171.9]), 200.0)
    assert wold < sobi + 3


def test_wold_separates_three_sources():
    sources = oracles.standardised(np.stack([oracles.pulses(period, 5000, 20, 3) for period in (90.3, 120.4, 150.5)]))
    mixing = np.random.default_rng(0).normal(size=(3, 3))
    parts = fj.separate(mixing @ sources, methods.wold())
    assert (np.abs(np.asarray(parts.sources) @ sources.T / 5000).max(axis=0) > 0.999).all()
    np.testing.assert_allclose(parts.mixing @ parts.sources, mixing @ sources, atol=1e-3)


def test_wold_says_when_there_are_too_few_lines():
    with pytest.raises(ValueError, match="too few spectral lines"):
        fj.separate(np.random.default_rng(0).normal(size=(2, 2500)), methods.wold())


@pytest.mark.fast
def test_sobi_recovers_sinusoids_beside_a_duplicated_lead():
    sources = oracles.standardised(np.sin(np.outer([0.05, 0.13, 0.31], np.arange(2000))))
    x = np.random.default_rng(0).normal(size=(3, 3))[[0, 1, 1, 2]] @ sources
    parts = fj.separate(x, methods.sobi(20))
    assert parts.converged
    assert (np.abs(np.asarray(parts.sources) @ sources.T / 2000).max(axis=0) > 0.999).all()
    assert not parts.sources[3].any()
    np.testing.assert_allclose(np.asarray(parts.unmixing) @ x, parts.sources, atol=1e-3)


def test_jade_agrees_with_a_direct_search_over_the_cumulants(float64):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 3)) @ [rng.laplace(size=500), rng.uniform(size=500), rng.exponential(size=500)]
    parts = fj.separate(x[[0, 1, 0, 2]], methods.jade(), tol=1e-16)  # a repeated lead adds no source
    assert (parts.status, parts.rank) == (0, 3)
    np.testing.assert_allclose(np.abs(np.asarray(parts.sources) @ oracles.jade(x).T / 500).max(axis=0), 1, atol=1e-9)


def block_covariances(z, gain):
    return gain * jax.numpy.stack([block @ block.T for block in jax.numpy.split(z, 4, axis=1)])


def test_your_own_matrices_separate_sources_at_any_scale_or_stall():
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(3, 2000)) * np.repeat([[5, 1, 1, 1], [1, 5, 1, 1], [1, 1, 1, 5]], 500, axis=1)
    x = rng.normal(size=(3, 3)) @ sources
    for gain in 1e-25, 1e25:
        parts = fj.separate(x, methods.from_matrices(block_covariances, gain=gain))
        assert parts.converged
        assert np.abs(np.corrcoef(parts.sources, sources)[:3, 3:]).max(axis=0).min() > 0.99
    for gain in 0.0, np.nan:
        assert int(fj.separate(x, methods.from_matrices(block_covariances, gain=gain)).status) == fj.Status.STALLED
    with pytest.raises(ValueError, match=r"shape \(count, 3, 3\)"):
        fj.separate(x, methods.from_matrices(lambda z: z @ z.T))


def test_extract_reports_how_the_separation_ended():
    noise, statuses = np.random.default_rng(0).normal(size=(4, 2000)), set()
    for limits in {"tol": 1e-10, "max_iter": 2}, {"tol": 1e-2, "max_iter": 200}, {"tol": 1e-10, "max_iter": 200}:
        parts, one = fj.separate(noise, methods.sobi(20), **limits), fj.extract(noise, methods.sobi(20), 50, **limits)
        assert (int(one.status), int(one.iterations)) == (int(parts.status), int(parts.iterations))
        assert max(oracles.correlation(source, one.source) for source in parts.sources) > 1 - 1e-6
        statuses.add(int(one.status))
    assert statuses == {fj.Status.CONVERGED, fj.Status.MAX_ITER}


def test_a_method_for_one_source_is_refused(mixed):
    with pytest.raises(ValueError, match="finds one source"):
        fj.separate(mixed.x, methods.gabse())


@pytest.mark.slow
def test_symmetric_fastica_agrees_with_scikit_learn_and_with_finite_differences(float64):
    rng = np.random.default_rng(0)
    sources = np.stack([rng.laplace(size=2000), rng.uniform(size=2000), rng.exponential(size=2000)])
    x, probe = rng.normal(size=(3, 3)) @ sources, rng.normal(size=(3, 2000))
    parts = fj.separate(np.vstack([x, x[:1]]), fj.methods.fastica())  # a repeated lead adds no source
    theirs = FastICA(algorithm="parallel", tol=1e-12, max_iter=1000, random_state=0).fit_transform(x.T).T
    assert (parts.status, parts.rank) == (0, 3)
    np.testing.assert_allclose(np.abs(np.corrcoef(parts.sources[:3], theirs)[:3, 3:]).max(axis=1), 1, atol=1e-7)

    loss = jax.jit(
        jax.value_and_grad(lambda x: (fj.separate(x, fj.methods.fastica(), tol=1e-24).sources * probe).sum())
    )
    step = 1e-6 * rng.normal(size=x.shape)
    assert np.sum(loss(x)[1] * step) == pytest.approx(float(loss(x + step)[0] - loss(x - step)[0]) / 2, rel=1e-5)


@pytest.mark.slow
def test_wold_recovers_a_real_fetal_ecg_from_a_real_adults(data):
    rng, fetuses, recovered = np.random.default_rng(1), wold2006.scalp_leads(), 0
    for _ in range(40):
        sources = np.array([wold2006.random_strip(many, rng) for many in (fetuses, cases.adults("mitdb"))])
        separated = np.asarray(fj.separate(rng.normal(size=(2, 2)) @ sources, methods.wold()).sources)
        recovered += np.abs(np.corrcoef(sources[0], separated)[0, 1:]).max() > 0.97
    assert recovered >= 38


@pytest.mark.slow
def test_wold_finds_the_fetus_of_daisy(daisy):
    x, fetus = daisy
    assert np.abs(np.corrcoef(fetus, fj.separate(x, methods.wold()).sources)[0, 1:]).max() > 0.9
