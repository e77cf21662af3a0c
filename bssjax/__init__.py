"""Bayesian blind source separation of noisy mixtures."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from bssjax import _moved, metrics, steps
from bssjax._algorithms.em import PenalizedEM
from bssjax._algorithms.jmap import JMAP, HierarchicalJMAP
from bssjax._algorithms.quasi_newton import QuasiNewton
from bssjax._estimate.estimate import Estimate, estimate
from bssjax._inference.queries import log_likelihood, posterior, sample_posterior
from bssjax._inference.results import Posterior
from bssjax._inference.samples import shard
from bssjax._loop.driver import History, Status
from bssjax._loop.fit import Fit, fit
from bssjax._model.containers import Mixture, Model, Prior
from bssjax._model.prior_check import check_source_prior
from bssjax._model.priors import ModelPrior
from bssjax._model.sampling import Draw, sample
from bssjax._model.source_prior import SourcePrior
from bssjax._posterior.density import ModelDensity, model_density
from bssjax._posterior.draws import ModelDraws
from bssjax._posterior.sample import sample_models
from bssjax._recording.screening import SeparationWarning
from bssjax._separate.result import Separation
from bssjax._separate.separate import separate
from bssjax._stages.initialize import initialize
from bssjax._studies.monte_carlo import MonteCarlo, monte_carlo
from bssjax._studies.uncertainty import cramer_rao_bound, standard_errors

_moved.register()

__version__ = "0.3.0"

__all__ = [
    "JMAP",
    "Draw",
    "Estimate",
    "Fit",
    "HierarchicalJMAP",
    "History",
    "Mixture",
    "Model",
    "ModelDensity",
    "ModelDraws",
    "ModelPrior",
    "MonteCarlo",
    "PenalizedEM",
    "Posterior",
    "Prior",
    "QuasiNewton",
    "Separation",
    "SeparationWarning",
    "SourcePrior",
    "Status",
    "check_source_prior",
    "cramer_rao_bound",
    "estimate",
    "fit",
    "initialize",
    "log_likelihood",
    "metrics",
    "model_density",
    "monte_carlo",
    "posterior",
    "sample",
    "sample_models",
    "sample_posterior",
    "separate",
    "shard",
    "standard_errors",
    "steps",
]


def __getattr__(name: str) -> _ModuleType:
    """These modules load on first use, since they need optional packages or are slow to import."""
    if name in ("convolutive", "io", "mne", "plot", "sklearn"):
        return _importlib.import_module(f"bssjax.{name}")
    raise AttributeError(f"module 'bssjax' has no attribute {name!r}")
