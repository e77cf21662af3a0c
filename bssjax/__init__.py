"""Bayesian blind source separation of noisy mixtures."""

from bssjax import metrics, steps
from bssjax._algorithms.em import PenalizedEM
from bssjax._algorithms.jmap import JMAP, HierarchicalJMAP
from bssjax._algorithms.quasi_newton import QuasiNewton
from bssjax._inference.queries import log_likelihood, posterior, sample_posterior
from bssjax._inference.results import Posterior
from bssjax._inference.samples import shard
from bssjax._loop.driver import History, Status
from bssjax._loop.fit import Fit, fit
from bssjax._model import Mixture, Model, Prior
from bssjax._sampling import Draw, sample

__version__ = "0.1.0"

__all__ = [
    "JMAP",
    "Draw",
    "Fit",
    "HierarchicalJMAP",
    "History",
    "Mixture",
    "Model",
    "PenalizedEM",
    "Posterior",
    "Prior",
    "QuasiNewton",
    "Status",
    "fit",
    "log_likelihood",
    "metrics",
    "posterior",
    "sample",
    "sample_posterior",
    "shard",
    "steps",
]
