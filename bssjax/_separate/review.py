"""Warnings of what makes a finished fit doubtful."""

import numpy as np

from bssjax._loop.driver import Status
from bssjax._recording.screening import warn
from bssjax._search.outcome import Outcome
from bssjax._stages.mixtures import misfit
from bssjax._stages.uncertainty import near_gaussian, source_redundancy

# A redundancy above this shows that neighbouring samples are alike.
_CORRELATED = 1.5
# In nats a sample. Noise with tails as heavy as Student's at 3 degrees of freedom costs 0.19, and
# is no fault of the mixture's.
_FAR_WORSE = 0.25


def review(outcome: Outcome, order: np.ndarray, ignores_order: bool) -> bool:
    """Whether the fit converged. The user gets its sources in this `order`."""
    search, best = outcome.search, outcome.best
    if best.status == Status.MAX_ITER:
        warn(
            f"the fit did not converge in {best.n_iter} iterations: raise max_iter, or "
            "ask for fewer sources"
        )
    elif best.status == Status.STALLED:
        warn(
            "the fit stopped before it converged, as no step improved it: try fewer sources, "
            'another seed, or expectation="exact"'
        )
    near = near_gaussian(search, best.model) if outcome.alike is None else outcome.alike
    if search.prior.mixing_var is None and near.sum() > 1:
        ordered = ignores_order and source_redundancy(search, best.model)[near].max() > _CORRELATED
        warn(
            f"{_name_sources(near[order])} are too near Gaussian to be told apart, so any rotation "
            "of them fits as well. Keep or exclude them together; or fit more samples or fewer "
            "sources"
            + ', or use their order: structure="time" ("image" for pixels)'
            * bool(ordered)
        )
    unmixable = search.mixture is not None and search.n_sources <= search.n_channels
    if unmixable and (nats := misfit(search, best.model)).max() > _FAR_WORSE:
        warn(
            f"the given mixture describes {_name_sources(nats > _FAR_WORSE)} far worse than a free "
            f"one does, by up to {nats.max():.1f} nats a sample: check the mixture and any "
            "noise_var, look for a drift such as a carrier offset, or leave the mixture out"
        )
    return best.status == Status.CONVERGED


def _name_sources(chosen: np.ndarray) -> str:
    listed = np.flatnonzero(chosen).tolist()
    return f"source{'s' * (len(listed) > 1)} {', '.join(map(str, listed))}"
