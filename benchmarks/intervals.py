"""One trial of whether 90 % intervals hold the truth."""

import functools

import jax

import bssjax

MIXTURE = bssjax.Mixture([[0.5, 0.5], [0.8, 0.2]], [[-0.9, 0.9], [0, 0]], [[0.19, 0.19], [0.25, 4]])
TRUTH = bssjax.Model([[1, -0.6], [0.4, 1], [0.7, 0.7]], MIXTURE, 0.1)


@functools.partial(jax.jit, static_argnums=(1, 2))
def covered(key, n_samples, expectations):
    """The share covered of A, then of the sources by each engine, with everything learnt."""
    draw = bssjax.sample(key, TRUTH, n_samples)
    model = bssjax.fit(TRUTH, draw.x, bssjax.QuasiNewton(), tol=1e-3).model
    inside = abs(model.mixing - TRUTH.mixing) < 1.645 * bssjax.standard_errors(model, draw.x)
    shares = [inside.mean()]
    for expectation in expectations:
        found = bssjax.posterior(model, draw.x, interval=0.9, expectation=expectation)
        shares.append(((found.lower <= draw.sources) & (draw.sources <= found.upper)).mean())
    return shares
