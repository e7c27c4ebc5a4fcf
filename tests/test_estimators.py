import importlib
import sys

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from fecg_jax import Status, methods
from fecg_jax.estimators import SourceExtractor
from tests import oracles
from tests.oracles import TAU, correlation


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_checks_of_scikit_learn():
    results = check_estimator(SourceExtractor(methods.autocorrelation(), tau=1), on_skip=None, on_fail=None)
    assert len(results) > 40
    assert not [(result["check_name"], result["exception"]) for result in results if result["status"] == "failed"]


def test_a_filter_from_one_stretch_extracts_the_source_of_another():
    x, sources, mixing, _ = oracles.known_mixture(1300)
    pipeline = make_pipeline(StandardScaler(with_mean=False), SourceExtractor(methods.gabse(), tau=TAU))
    source = pipeline.fit(x.T[:1000] + 40, y=sources[1, :1000]).transform(x.T[1000:] + 40)
    assert correlation(source[:, 0], sources[0, 1000:]) > 0.99
    expected = np.outer(sources[0, 1000:], mixing[:, 0]) + 40
    assert np.sqrt(np.mean((pipeline.inverse_transform(source) - expected) ** 2)) < 0.15 * expected.std()


def test_a_reference_method_takes_y_as_its_reference(mixed):
    extractor = SourceExtractor(methods.oracle())
    assert correlation(extractor.fit_transform(mixed.x.T, mixed.sources[2])[:, 0], mixed.sources[2]) > 0.9999
    with pytest.raises(ValueError, match="y is the reference"):
        extractor.fit(mixed.x.T)


def test_trouble_is_reported(mixed):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert SourceExtractor(methods.gabse(), TAU, max_iter=1).fit(mixed.x.T).status_ == Status.MAX_ITER
    with pytest.raises(ValueError, match=r"takes \(samples, leads\)"):
        SourceExtractor(methods.gabse(), TAU).fit(mixed.x)


def test_without_scikit_learn_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "fecg_jax.estimators")
    with pytest.raises(ImportError, match="pip install"):
        importlib.import_module("fecg_jax.estimators")
