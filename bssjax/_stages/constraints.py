"""What the user says of the model, checked."""

from typing import Any, NamedTuple

import numpy as np

from bssjax._inference.engines import CHEAP_LABELS_UNDERDETERMINED, count_labels, exact_engine
from bssjax._model import checks
from bssjax._model.containers import Mixture, Model, Prior, source_moments
from bssjax._runtime.tracing import is_traced
from bssjax._stages.channels import PerChannel, Rows
from bssjax._stages.noise import NOISES


class Constraints(NamedTuple):
    """In the user's units. `n_sources` is a number, "auto", or None until the rank is known."""

    n_sources: Any
    mixture: Mixture | None
    noise_var: Any
    prior: Any


def check_tall(x: Any) -> Rows:
    x = checks.check_data(x)
    if len(x) <= x.shape[1]:
        raise ValueError(
            f"x is {x.shape}, and needs more rows (samples) than columns: transpose it?"
        )
    return x


def check_constraints(
    given: Constraints, noise: str, n_channels: int, dtype: np.dtype
) -> Constraints:
    """All that can be checked before the data are read."""
    n_sources, mixture, noise_var, prior = given
    checks.check_choice("noise", noise, NOISES)
    if noise != "auto" and noise_var is not None:
        raise ValueError(f"noise={noise!r} cannot go with a noise_var: give one or the other")
    if not isinstance(prior, Prior | None):
        raise TypeError(f"prior must be a bssjax.Prior or None, not {type(prior).__name__}")
    if isinstance(n_sources, str):
        checks.check_choice("a named n_sources", n_sources, ("auto",))
        if mixture is not None or prior is not None:
            raise ValueError('n_sources="auto" cannot go with a mixture or a prior')
    elif n_sources is not None:
        n_sources = checks.check_count("n_sources", n_sources)
    prior = prior or Prior()
    if mixture is not None:
        mixture = checks.check_mixture(mixture, dtype)
        if n_sources not in (None, count := len(mixture.weights)):
            raise ValueError(f"n_sources is {n_sources}, but the mixture has {count}")
        if not is_traced(mixture) and not (source_moments(mixture)[1] > 0).all():
            raise ValueError("a source of the mixture is constant")
        n_sources = count
    if n_sources is None and np.ndim(prior.mixing_mean) == 2:
        n_sources = np.shape(prior.mixing_mean)[1]
    if noise_var is not None:
        noise_var = checks.check_noise(noise_var, n_channels, dtype)
    return Constraints(n_sources, mixture, noise_var, prior)


def complete_constraints(
    constraints: Constraints, n_channels: int, dtype: np.dtype, n_fitted: int, expectation: str
) -> Constraints:
    """The rest, once the sources have a number and `n_fitted` of the channels prove usable."""
    n_sources, mixture = constraints.n_sources, constraints.mixture
    n_labels = 2**n_sources if mixture is None else count_labels(mixture)
    if expectation == "exact":
        exact_engine(n_labels)
    elif expectation == "auto" and n_sources > n_fitted and n_labels > CHEAP_LABELS_UNDERDETERMINED:
        raise ValueError(
            f"{n_sources} sources from {n_fitted} independent channels need a sum over every "
            f"combination of their Gaussians, and the limit is {CHEAP_LABELS_UNDERDETERMINED} "
            "(13 sources of two Gaussians): ask for fewer sources"
        )
    # A learnt mixture's size is not known yet, so its Gamma prior is one value a source.
    column = np.ones((n_sources, 1), np.finfo(dtype).dtype)
    like = Model(np.ones((n_channels, n_sources), dtype), mixture or Mixture(*[column] * 3), 1.0)
    prior = checks.check_prior(constraints.prior, like)
    if mixture is not None:
        prior = prior.replace(variance_shape=None, variance_rate=None)
    return constraints._replace(prior=prior)


def scale_prior(prior: Prior, rows: Any, gains: PerChannel) -> Prior:
    """The prior on these `rows` of A, once their channels are multiplied by `gains`."""
    if prior.mixing_var is None:
        return prior
    mean, var, gains = prior.mixing_mean[rows], prior.mixing_var[rows], gains[:, None]
    return prior.replace(mixing_mean=mean * gains, mixing_var=var * gains * gains)
