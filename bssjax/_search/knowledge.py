"""What the user says of the model, checked."""

from typing import Any, NamedTuple

import numpy as np

from bssjax._inference.engines import CHEAP_LABELS_UNDERDETERMINED, count_labels, exact_engine
from bssjax._model import checks
from bssjax._model.algebra import widest
from bssjax._model.containers import Mixture, Model, Prior, source_moments
from bssjax._recording.screening import MOST_SOURCES


class Knowledge(NamedTuple):
    """In the user's units. `n_sources` is a number, "auto", or None until the rank is known."""

    n_sources: Any
    mixture: Mixture | None
    noise_var: np.ndarray | None
    prior: Prior


def check_knowledge(
    x: np.ndarray, n_sources: Any, mixture: Mixture | None, noise_var: Any, prior: Prior | None
) -> Knowledge:
    """All that can be checked before the data are read."""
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
        mixture = checks.check_mixture(mixture, widest(x))
        if n_sources not in (None, count := len(mixture.weights)):
            raise ValueError(f"n_sources is {n_sources}, but the mixture has {count}")
        if not (source_moments(mixture)[1] > 0).all():
            raise ValueError("a source of the mixture is constant")
        n_sources = count
    if n_sources is None and np.ndim(prior.mixing_mean) == 2:
        n_sources = np.shape(prior.mixing_mean)[1]
    if noise_var is not None:
        noise_var = checks.check_noise(noise_var, x.shape[1], widest(x))
    return Knowledge(n_sources, mixture, noise_var, prior)


def complete_knowledge(
    knowledge: Knowledge, x: np.ndarray, n_fitted: int, rank: int, expectation: str
) -> Knowledge:
    """The rest, once `n_fitted` of the channels turn out to be usable."""
    n_sources, mixture = knowledge.n_sources or rank, knowledge.mixture
    if n_sources == "auto":
        return knowledge
    if n_sources > MOST_SOURCES:
        raise ValueError(
            f"{n_sources} sources are too many: the limit for n_sources is {MOST_SOURCES}"
        )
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
    column = np.ones((n_sources, 1))
    mixing = np.ones((x.shape[1], n_sources), widest(x))
    like = Model(mixing, mixture or Mixture(column, column, column), 1.0)
    prior = checks.check_prior(knowledge.prior, like)
    if mixture is not None:
        prior = prior.replace(variance_shape=None, variance_rate=None)
    return knowledge._replace(n_sources=n_sources, prior=prior)
