"""Models, recordings and results made without a fit."""

import jax
import numpy as np

import bssjax

MODEL = bssjax.Model(
    mixing=np.array([[1.0, 0.5], [-0.25, 0.75]]),
    mixture=bssjax.Mixture(
        weights=[[0.5, 0.5], [0.75, 0.25]],
        means=[[-1.0, 1.0], [0.0, 0.0]],
        variances=[[0.015625, 0.015625], [0.0625, 4.0]],
    ),
    noise_var=np.array([0.0078125, 0.015625]),
    offset=np.array([3.0, -2.0]),
)


def draw(model=MODEL, n_samples=1000, seed=0):
    """x and its sources, for a model with diagonal noise. In NumPy, which compiles nothing."""
    rng = np.random.default_rng(seed)
    columns = []
    for weights, means, variances in zip(*vars(model.mixture).values(), strict=True):
        labels = rng.choice(len(weights), n_samples, p=weights)
        columns.append(rng.normal(means[labels], np.sqrt(variances[labels])))
    sources = np.column_stack(columns)
    noise = rng.normal(size=(n_samples, len(model.mixing))) * np.sqrt(model.noise_var)
    return sources @ model.mixing.T + model.offset + noise, sources


def history(model=MODEL, steps=(0.5, 0.25, 0.125)):
    """A fit that nears `model` by these steps."""
    steps = np.array(steps)
    rows = [model.replace(mixing=model.mixing * (1 + step)) for step in steps]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    return bssjax.History(-100 - 8 * steps, steps, **vars(stacked))


def matches(found, truth):
    """For each true signal, its best absolute correlation with a found one."""
    size = truth.shape[1]
    return abs(np.corrcoef(truth.T, found.T)[:size, size:]).max(1)
