"""Derivatives through `fit` and `posterior`, against central differences in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bssjax
from bssjax._loop import implicit

pytestmark = pytest.mark.usefixtures("float64")

# The third Gaussian of each source is padding.
WEIGHTS = np.array([[0.5, 0.5, 0], [0.3, 0.7, 0]])
MEANS = np.array([[-1.0, 1, 0], [-1.2, 0.8, 0]])
MIXING = np.array([[1, -0.6], [0.4, 1]])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def make_inputs():
    rng = np.random.default_rng(0)
    labels = (rng.random((200, 2)) > WEIGHTS[None, :, 0]).astype(int)
    sources = MEANS[[0, 1], labels] + rng.normal(0, 0.3, (200, 2))
    return {
        "x": sources @ MIXING.T + rng.normal(0, 0.3, (200, 2)),
        "noise_var": np.array(0.09),
        "start": MIXING + 0.1,
        "mixing_mean": np.eye(2),
        "variance_rate": np.array(0.3),
    }


def fit_loss(algorithm, with_prior=True, **options):
    def loss(inputs):
        mixture = bssjax.Mixture(WEIGHTS, MEANS, np.where(WEIGHTS > 0, 0.1, 0))
        start = bssjax.Model(inputs["start"], mixture, inputs["noise_var"])
        prior = bssjax.Prior(inputs["mixing_mean"], 0.05, 4.0, inputs["variance_rate"])
        fit = bssjax.fit(start, inputs["x"], algorithm, prior if with_prior else None, **options)
        value = (fit.model.mixing * np.array([[1, 2], [-3, 1]])).sum() + jnp.sin(fit.sources).mean()
        return value + fit.model.mixture.variances[0, 1], fit.converged

    return loss


def check_against_differences(loss, names, converges=False):
    """One compiled program, under `vmap`, gives the gradient and every difference."""
    inputs, rng, step = make_inputs(), np.random.default_rng(1), 1e-5
    directions = {name: rng.normal(size=inputs[name].shape) for name in names}
    points = [inputs] + [
        inputs | {name: inputs[name] + sign * step * direction}
        for name, direction in directions.items()
        for sign in (1, -1)
    ]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *points)
    function = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))
    (values, converged), gradients = jax.device_get(function(batch))
    assert converged.all() or not converges
    assert all(np.isfinite(gradient).all() for gradient in gradients.values())
    for (name, direction), up, down in zip(
        directions.items(), values[1::2], values[2::2], strict=True
    ):
        difference = (up - down) / (2 * step)
        assert abs(difference) > 1e-5, name
        assert (gradients[name][0] * direction).sum() == pytest.approx(difference, rel=1e-4), name
    return gradients


@pytest.mark.parametrize(
    "algorithm",
    [
        bssjax.PenalizedEM(expectation="exact"),
        slow(bssjax.PenalizedEM(expectation="ep")),
        bssjax.HierarchicalJMAP(learn=("mixing", "means", "variances")),
    ],
    ids=["exact", "ep", "hard labels"],
)
def test_unrolled(algorithm):
    check_against_differences(fit_loss(algorithm, max_iter=4, tol=0), make_inputs())


@pytest.mark.parametrize(
    ("algorithm", "max_iter", "tol"),
    [
        (bssjax.PenalizedEM(expectation="exact"), 30_000, 1e-12),  # with the means, EM is slow
        slow(bssjax.PenalizedEM(("mixing", "variances"), "map"), 1000, 1e-13),
        slow(bssjax.PenalizedEM(("mixing", "variances"), "ep"), 1000, 1e-13),
    ],
    ids=["exact", "map", "ep"],
)
def test_implicit_em(algorithm, max_iter, tol):
    loss = fit_loss(algorithm, max_iter=max_iter, tol=tol, gradient="implicit")
    names = ["x", "noise_var", "mixing_mean", "variance_rate"]
    assert not check_against_differences(loss, names, converges=True)["start"].any()


@pytest.mark.slow
def test_implicit_quasi_newton_with_free_scale_and_mean():
    algorithm = bssjax.QuasiNewton(("mixing", "weights", "means", "variances", "offset"), "ep")
    loss = fit_loss(algorithm, with_prior=False, max_iter=200, tol=1e-12)
    check_against_differences(loss, ["x", "noise_var"], converges=True)


@pytest.mark.slow
def test_implicit_forward_mode_without_forming_the_hessian(monkeypatch):
    monkeypatch.setattr(implicit, "_MOST_DENSE", 0)
    loss = fit_loss(bssjax.QuasiNewton(expectation="exact"), max_iter=200, tol=1e-12)
    inputs, rng = make_inputs(), np.random.default_rng(2)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), inputs)
    function = jax.jit(lambda at: jax.jvp(loss, (at,), (direction,), has_aux=True))
    up, down = (
        function(jax.tree.map(lambda a, d, step=step: a + step * d, inputs, direction))[0]
        for step in (1e-5, -1e-5)
    )
    _, slope, converged = function(inputs)
    assert converged
    assert slope == pytest.approx(float(up - down) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("expectation", ["exact", slow("ep")])
def test_posterior(expectation):
    def loss(inputs):
        mixture = bssjax.Mixture(WEIGHTS, MEANS, np.where(WEIGHTS > 0, 0.1, 0))
        model = bssjax.Model(inputs["start"], mixture, inputs["noise_var"])
        found = bssjax.posterior(model, inputs["x"], expectation=expectation, interval=0.8)
        return (jnp.sin(found.mean) + found.var + found.upper**2).mean(), True

    check_against_differences(loss, ["x", "noise_var", "start"])


def test_no_nan_from_an_empty_class_or_after_convergence():
    mixture = bssjax.Mixture([[0.4, 0.4, 0.2]] * 2, [[-1, 1, 500]] * 2, np.full((2, 3), 0.1))
    start = bssjax.Model(MIXING, mixture, 0.09)

    def loss(x):
        fit = bssjax.fit(start, x, bssjax.PenalizedEM(), max_iter=50, tol=1e-2)
        return fit.model.mixing.sum() + fit.model.mixture.variances.sum(), fit.n_iter

    gradient, n_iter = jax.jit(jax.grad(loss, has_aux=True))(make_inputs()["x"])
    assert n_iter < 50
    assert np.isfinite(gradient).all()
    assert np.any(gradient)


def test_a_gradient_that_cannot_be_had_is_refused():
    start, x = bssjax.Model(MIXING, bssjax.Mixture.pam(2), 0.1), make_inputs()["x"]
    with pytest.raises(ValueError, match="cannot be unrolled"):
        bssjax.fit(start, x, bssjax.QuasiNewton(), gradient="unrolled")
    with pytest.raises(ValueError, match='use "unrolled" for JMAP'):
        bssjax.fit(start, x, bssjax.JMAP(), gradient="implicit")
