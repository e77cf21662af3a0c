"""`estimate` with `structure`, against `separate` and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bssjax
from benchmarks import ordered, scores, suite

KEY = jax.random.key(0)


def tones(seed, n_samples):
    rng = np.random.default_rng(seed)
    return suite.mix(rng, ordered.autoregressive(rng, n_samples)[:, 1:3], 2, 10)


@pytest.mark.slow
def test_a_batch_gives_what_separate_gives_and_lowers_for_cuda():
    trials = [tones(seed, 4010) for seed in range(3)]
    results = [bssjax.separate(trial.x, structure="time") for trial in trials]
    frame, x = results[0]._structure.neighbours.length, np.float32([trial.x for trial in trials])
    batched = jax.vmap(lambda one: bssjax.estimate(KEY, one, 2, structure="time", frame=frame))
    traced = jax.jit(batched).trace(x)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    found = jax.device_get(traced.lower().compile()(x))
    assert found.converged.all()
    for index, (trial, result) in enumerate(zip(trials, results, strict=True)):
        theirs = scores.of_result(trial, result)[1]
        assert scores.sdr(found.sources[index], trial.sources) == pytest.approx(theirs, abs=0.3)
        assert found.source_var[index].mean() == pytest.approx(result.source_var.mean(), rel=0.2)
        apart = np.radians(scores.angles(found.model.mixing[index], result.model.mixing))
        assert apart.max() < result.crosstalk[[0, 1], [1, 0]].max()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_gradient_agrees_with_finite_differences():
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(1024, 2))

    @jax.jit
    @jax.value_and_grad
    def loss(x):
        found = bssjax.estimate(KEY, x, 2, structure="time", frame=16)
        return (jnp.tanh(found.sources) * weights).sum() + (found.model.mixing * weights[:2]).sum()

    def bursts():
        laplace = rng.laplace(size=(1024, 2)) * np.repeat(rng.exponential(size=(16, 2)), 64, 0)
        return suite.mix(rng, laplace, 2, 15).x

    for x in (bursts(), bursts(), bursts(), tones(0, 1024).x):
        step = 1e-6 * rng.normal(size=x.shape)
        change = (loss(x + step)[0] - loss(x - step)[0]) / 2
        assert float((loss(x)[1] * step).sum()) == pytest.approx(float(change), rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"structure": "time"}, "needs a frame length"),
        ({"structure": "time", "frame": 30}, "multiple of 4"),
        ({"structure": "time", "frame": 512}, "too short"),
        ({"structure": "image", "frame": 8}, r"\(H, W, channels\)"),
        ({"structure": "time", "frame": 8, "mixture": bssjax.Mixture.pam(2)}, "mixture"),
        ({"frame": 8}, "goes with structure"),
    ],
)
def test_errors_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        bssjax.estimate(KEY, tones(0, 1000).x, 2, **options)
