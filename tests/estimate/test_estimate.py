"""`estimate` under JAX's transformations, against `separate` and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bssjax
from benchmarks import links, scores
from benchmarks.links import Link
from benchmarks.suite import Row

KEY = jax.random.key(0)
TRIALS = [Row(kind, 3, 3, snr, 1000).draw(0) for kind in ("mixed", "binary") for snr in (10, 30)]
X = np.float32([trial.x for trial in TRIALS])


def assert_like_separate(trial, mixing, sources, **options):
    angle, sdr = scores.of_result(trial, bssjax.separate(trial.x, mixing.shape[1], **options))
    assert scores.angles(mixing, trial.mixing).mean() == pytest.approx(angle, rel=0.2)
    assert scores.sdr(sources, trial.sources) == pytest.approx(sdr, abs=0.3)


@pytest.fixture(scope="module")
def traced():
    return jax.jit(jax.vmap(lambda x: bssjax.estimate(KEY, x, 3, max_iter=50))).trace(X)


@pytest.fixture(scope="module")
def batched(traced):
    program = traced.lower().compile()
    return lambda x: jax.device_get(program(x))


def test_a_batch_gives_what_separate_gives(batched):
    found = batched(X)
    assert found.converged.all()
    for index, trial in enumerate(TRIALS):
        assert_like_separate(trial, found.model.mixing[index], found.sources[index])
        result = bssjax.separate(trial.x)
        assert_allclose(found.model.mixing[index], result.model.mixing, atol=0.02)
        assert_allclose(found.source_var[index].mean(0), result.source_var.mean(0), rtol=0.2)
        assert found.history.objective[index, -1] == pytest.approx(
            result.history.objective[-1], abs=5
        )
    assert found.model.noise_var.shape == (4, 3)
    assert_allclose(found.history.mixing[:, -1], found.model.mixing, atol=1e-6)


@pytest.mark.parametrize(
    "row", [Row("PAM-4", 3, 3, 22, 1000), Row("skewed", 3, 3, 10, 1000)], ids=str
)
def test_it_enumerates_where_separate_does(row, batched):
    """Propagation loses decibels on sharp symbols, and degrees on skewed sources."""
    trials = list(map(row.draw, range(len(X))))
    found = batched(np.float32([trial.x for trial in trials]))
    ours = np.mean([scores.sdr(found.sources[i], one.sources) for i, one in enumerate(trials)])
    theirs = np.mean([scores.of_result(one, bssjax.separate(one.x))[1] for one in trials])
    assert ours == pytest.approx(theirs, abs=0.3)


def test_units_do_not_matter(batched):
    scales, offsets = np.float32([1, 1e-15, 1e15, 1]), np.float32([0, 0, 0, 100])
    found = batched(X[:1] * scales[:, None, None] + offsets[:, None, None])
    for index in (1, 2, 3):
        assert_allclose(found.sources[index], found.sources[0], atol=0.02)
        assert_allclose(found.model.mixing[index] / scales[index], found.model.mixing[0], atol=0.01)


def test_a_failure_is_a_status_and_spoils_no_other_member(batched):
    x = X.copy()
    x[1, 5, 0], x[2] = np.nan, 1e30 * x[2]  # whose noise's variance float32 cannot hold
    found = batched(x)
    assert_array_equal(found.status == bssjax.Status.NON_FINITE, [False, True, True, False])
    assert_array_equal(found.sources[[0, 3]], batched(X).sources[[0, 3]])


def test_it_lowers_for_cuda_and_never_calls_the_host(traced):
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text
    assert "callback" not in text


@pytest.mark.parametrize(
    ("x", "n_sources", "options", "cause"),
    [
        (X[0].T, 3, {}, "transpose"),
        (X[0] * [1, np.nan, 1], 3, {}, "must be finite"),
        (X[0], "auto", {}, "whole number"),
        (X[0], 14, {}, "the limit is 8192"),
        (X[0], 3, {"noise": "pink"}, "noise must be one of"),
        (X[0], 3, {"noise": "none", "noise_var": 0.1}, "one or the other"),
        (X[0], 2, {"mixture": bssjax.Mixture.pam(3)}, "the mixture has 3"),
    ],
)
def test_errors_name_the_cause(x, n_sources, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        bssjax.estimate(KEY, x, n_sources, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_gradient_agrees_with_finite_differences():
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(1000, 3))

    @jax.jit
    @jax.value_and_grad
    def loss(x):
        found = bssjax.estimate(KEY, x, 3)
        return (jnp.tanh(found.sources) * weights).sum() + (found.model.mixing * weights[:3]).sum()

    for trial in TRIALS[1:3]:  # one without noise, and one with
        step = 1e-5 * rng.normal(size=trial.x.shape)
        change = (loss(trial.x + step)[0] - loss(trial.x - step)[0]) / 2
        assert float((loss(trial.x)[1] * step).sum()) == pytest.approx(float(change), rel=0.01)


@pytest.mark.slow
def test_a_known_constellation_in_a_batch_that_keeps_step_as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    link = Link("QPSK", 2, 2, 11, 500)
    bursts = [link.draw(index) for index in range(3)]
    found = jax.vmap(
        lambda x, var: bssjax.estimate(KEY, x, 2, mixture=link.mixture, noise_var=var)
    )(np.array([burst.x for burst in bursts]), np.array([burst.noise_var for burst in bursts]))
    monkeypatch.undo()
    for burst, mixing in zip(bursts, np.asarray(found.model.mixing), strict=True):
        result = bssjax.separate(burst.x, mixture=link.mixture, noise_var=burst.noise_var)
        wanted = links.angle(result.model.mixing, burst.mixing)
        assert links.angle(mixing, burst.mixing) == pytest.approx(wanted, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", [Row("sparse", 2, 3, 25, 1000), Row("mixed", 6, 2, 5, 1000)], ids=str
)
def test_other_shapes(row):
    trial = row.draw(0)
    found = jax.device_get(bssjax.estimate(KEY, trial.x, row.n_sources))
    assert_like_separate(trial, found.model.mixing, found.sources)
