"""The containers, their noise, priors and checks, and draws from them."""

# Older pickles name the containers by this module.
from bssjax._model.containers import Mixture, Model, Prior

__all__ = ["Mixture", "Model", "Prior"]
