"""The choice of engine, by cost."""

import math
from typing import TypeAlias

import numpy as np

from bssjax._inference.ep import Propagation
from bssjax._inference.exact import Exact
from bssjax._model.checks import check_choice
from bssjax._model.containers import Mixture, SourcePrior
from bssjax._runtime.tracing import is_traced

Engine: TypeAlias = Exact | Propagation

ENGINES = ("auto", "exact", "ep")
MOST_LABELS = 2**16
# Up to here enumeration costs about what propagation does, or less.
_CHEAP_LABELS = 2**8
# Propagation cannot follow the many modes of a posterior with more sources than sensors.
CHEAP_LABELS_UNDERDETERMINED = 2**13


def count_labels(mixture: SourcePrior) -> int:
    """K: the product of the q_j, or q^n if the weights are traced and padding cannot be seen."""
    if not isinstance(mixture, Mixture):
        return 0
    n_sources, n_gaussians = mixture.weights.shape
    if is_traced(mixture.weights):
        return n_gaussians**n_sources
    return math.prod(int(count) for count in (np.asarray(mixture.weights) != 0).sum(1))


def exact_engine(n_labels: int) -> Exact:
    if n_labels > MOST_LABELS:
        raise ValueError(
            f"this model has about 10^{math.log10(n_labels):.1f} label vectors, and at most "
            f'{MOST_LABELS} can be enumerated: use expectation="ep" (in posterior, '
            "log_likelihood, PenalizedEM or QuasiNewton), JMAP(), or fewer Gaussians"
        )
    return Exact(n_labels)


def choose_engine(expectation: str, n_labels: int, mixing_shape: tuple[int, ...]) -> Engine:
    check_choice("expectation", expectation, ENGINES)
    n_sensors, n_sources = mixing_shape
    cheap = CHEAP_LABELS_UNDERDETERMINED if n_sources > n_sensors else _CHEAP_LABELS
    if expectation == "exact" or (expectation == "auto" and n_labels <= cheap):
        return exact_engine(n_labels)
    return Propagation()
