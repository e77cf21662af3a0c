"""`BayesianICA`."""

import copy
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import bssjax
from bssjax.sklearn import BayesianICA
from tests.results import MODEL, draw, matches

X, SOURCES = draw()


@pytest.fixture(scope="module")
def fitted():
    return BayesianICA(random_state=0).fit(X)


@pytest.mark.filterwarnings("ignore::bssjax.SeparationWarning")
def test_the_estimator_checks_pass():
    check_estimator(BayesianICA(2), on_skip=None)


def test_it_is_separate_under_fasticas_names(fitted):
    result = bssjax.separate(X, seed=0)
    assert_array_equal(fitted.mixing_, result.model.mixing)
    assert_array_equal(fitted.transform(X), result.sources)
    assert_allclose(fitted.inverse_transform(result.sources), result.reconstruct())
    assert_allclose(fitted.components_ @ fitted.mixing_, np.eye(2), atol=1e-12)
    assert_allclose(fitted.mean_, X.mean(0), atol=0.02)
    assert fitted.n_iter_ == result.n_iter
    assert matches(result.sources, SOURCES).min() > 0.98


def test_without_denoising_it_is_linear_and_invertible(fitted):
    linear = copy.copy(fitted).set_params(denoise=False)
    assert_allclose(linear.transform(X) @ linear.mixing_.T + linear.mean_, X)
    assert (
        matches(linear.transform(X), SOURCES).mean() < matches(fitted.transform(X), SOURCES).mean()
    )


def test_it_works_in_a_pipeline_with_names():
    frame, symbols = pd.DataFrame(X, columns=["left", "right"]), SOURCES[:, 0] > 0
    pipeline = make_pipeline(StandardScaler(), BayesianICA(random_state=0), LogisticRegression())
    pipeline.set_output(transform="pandas")
    assert cross_val_score(pipeline, frame, symbols, cv=2).min() > 0.99
    sources = pipeline[:2].fit_transform(frame)
    assert list(sources.columns) == ["bayesianica0", "bayesianica1"]
    assert list(pipeline[1].feature_names_in_) == ["left", "right"]


def log_density(model, row):
    """The sum over labels, written out in float64, for the channels present."""
    present = ~np.isnan(row)
    if not present.any():
        return 0.0
    terms, mixing = [], model.mixing[present]
    for labels in itertools.product(range(2), repeat=2):
        weights, means, variances = (f[[0, 1], labels] for f in vars(model.mixture).values())
        covariance = mixing * variances @ mixing.T + np.diag(model.noise_var[present])
        error = (row - model.offset)[present] - mixing @ means
        scale = np.sqrt(np.diag(covariance))
        law = multivariate_normal(cov=covariance / np.outer(scale, scale))
        terms.append(np.log(weights).sum() + law.logpdf(error / scale) - np.log(scale).sum())
    return logsumexp(terms)


@pytest.mark.parametrize(
    ("scale", "offset", "noise"),
    [(1, 0, 1e-2), ([1e-20, 1, 1e20], 1e8, 1e-2), (1, 0, 1e-6)],
)
def test_score_is_the_mean_log_likelihood_in_any_units(scale, offset, noise):
    scale = np.ones(3) * scale
    mixing = np.vstack([MODEL.mixing, [0.3, -0.6]]) * scale[:, None]
    model = bssjax.Model(mixing, MODEL.mixture, noise * scale**2 * [1, 2, 3], offset * scale)
    x, _ = draw(model, 60)
    x[0, 1] = x[1, :2] = x[2] = np.nan
    ica = BayesianICA()
    ica.model_, ica.mixing_ = model, mixing
    assert ica.score(x) == pytest.approx(np.mean([log_density(model, row) for row in x]), abs=1e-4)


def test_score_enumerates_where_gaps_leave_more_sources_than_channels():
    mixture = bssjax.Mixture.pam(3, 7, 0.01)
    mixing = np.array([[1, 0.4, 0.2], [-0.6, 1, 0.3], [0.1, 0.5, 1]])
    heard = bssjax.Model(mixing[:2], mixture, 0.01)
    x = np.asarray(bssjax.sample(jax.random.key(0), heard, 50).x)
    ica = BayesianICA()
    ica.model_ = bssjax.Model(mixing, mixture, np.array(0.01), np.zeros(3))
    expected = float(bssjax.log_likelihood(heard, x, expectation="exact")) / 50
    assert ica.score(np.insert(x, 2, np.nan, axis=1)) == pytest.approx(expected, abs=1e-3)


def test_a_flat_channel_changes_neither_sources_nor_score(fitted):
    frame = pd.DataFrame(np.insert(X, 1, 7, axis=1), columns=["left", "middle", "right"])
    with pytest.warns(bssjax.SeparationWarning, match="'middle' is flat"):
        ica = BayesianICA(random_state=0).fit(frame)
    del ica.feature_names_in_
    held_out, _ = draw(seed=1)
    assert not ica.components_[:, 1].any()
    assert ica.score(np.insert(held_out, 1, 9, axis=1)) == pytest.approx(fitted.score(held_out))
    assert_allclose(ica.transform(np.insert(X, 1, 9, axis=1)), fitted.transform(X), atol=1e-4)


def test_errors_use_the_estimators_own_words(fitted):
    with pytest.raises(ValueError, match="n_components must be at least 1"):
        BayesianICA(0).fit(X)
    with pytest.raises(ValueError, match="3 columns, but there are 2 components"):
        fitted.inverse_transform(np.ones((4, 3)))
