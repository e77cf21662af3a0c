"""Draws of the whole model, and what is made of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from bssjax._inference.any_prior import AnyPrior
from bssjax._inference.engines import Engine
from bssjax._inference.queries import describe
from bssjax._inference.samples import Samples
from bssjax._loop.driver import Status
from bssjax._model.algebra import namespace, power
from bssjax._model.containers import Mixture, Model
from bssjax._runtime.optional import require
from bssjax._runtime.tracing import compiled, fold, row_of

# The usual limits (Vehtari and others, 2021): R-hat, and the effective draws for each chain.
MOST_R_HAT, LEAST_ESS = 1.05, 50
# The sources are averaged over this many draws. That adds under 1 % to the models' part of their
# error, which is itself the smaller part.
_N_AVERAGED = 200
_AXES = {"mixing": ["channel", "source"], "noise_var": ["channel"], "offset": ["channel"]}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class ModelDraws:
    """Draws from the posterior of the whole model.

    `models` is a `Model` whose leaves lead with (chains, draws). `log_density`, `diverged` and
    `n_steps`, the sampler's, are (chains, draws). `r_hat` and `ess` map each of "mixing",
    "noise_var" and "offset" that was drawn to its entries' R-hat and effective sample size, the
    worse of the two parts if complex. `status` is `Status.CONVERGED` if all of those are within
    their limits, else `MAX_ITER`, or `NON_FINITE`. `expectation` names the likelihood's engine:
    "ep" is approximate, and so then are the draws.
    """

    models: Model
    log_density: Float[Array, "chains draws"]
    diverged: Bool[Array, "chains draws"]
    n_steps: Int[Array, "chains draws"]
    r_hat: dict[str, Array]
    ess: dict[str, Array]
    status: Int[Array, ""]
    _samples: Samples | None
    _engine: Engine | AnyPrior = field(metadata={"static": True})

    @property
    def expectation(self) -> str:
        return self._engine.name

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED.value

    def sources(self) -> Inexact[Array, "T n"]:
        """E[s | x], (T, n): the mean of the posterior means under 200 evenly spaced draws."""
        return self._moments()[0]

    def source_var(self) -> Float[Array, "T n"]:
        """var(s | x), (T, n): the mean variance under those draws, plus that of their means."""
        return self._moments()[1]

    def _moments(self) -> tuple[Any, Any]:
        return _average_sources(self.models, self._samples, self._engine)

    def to_arviz(self) -> Any:
        """An `InferenceData` for ArviZ 0, or a `DataTree` for ArviZ 1.

        The posterior has the model's fields, on the dimensions "channel", "source" and "gaussian".
        A complex one is split along a last dimension, "part". Padded Gaussians have weight 0.
        """
        arviz = require("arviz", "to_arviz")
        models = jax.device_get(self.models)
        values, dims = {name: getattr(models, name) for name in _AXES}, dict(_AXES)
        dims["noise_var"] = ["channel", "other_channel"][: models.noise_var.ndim - 2]
        for path, leaf in jax.tree.leaves_with_path(models.mixture):
            name = jax.tree_util.keystr(path, simple=True, separator="_")
            name = f"prior_{name}" if name in values else name
            values[name], dims[name] = leaf, [f"{name}_{axis}" for axis in range(leaf.ndim - 2)]
            if isinstance(models.mixture, Mixture):
                dims[name] = ["source", "gaussian"]
            elif leaf.shape[2:3] == models.mixing.shape[3:]:
                dims[name][0] = "source"
        coords = {}
        for name in (name for name in values if np.iscomplexobj(values[name])):
            values[name] = np.stack([values[name].real, values[name].imag], -1)
            dims[name], coords["part"] = [*dims[name], "part"], ["real", "imag"]
        stats = {"lp": self.log_density, "diverging": self.diverged, "n_steps": self.n_steps}
        groups = {"posterior": values, "sample_stats": jax.device_get(stats)}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims, coords=coords)
        return arviz.from_dict(groups, dims=dims, coords=coords)

    def __repr__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or np.ndim(self.status):
            return f"<ModelDraws of shape {self.diverged.shape}>"
        remarks = ["{} chains of {} draws".format(*self.diverged.shape)]
        if self.r_hat:
            remarks.append(f"R-hat at most {_worst(self.r_hat, np.argmax)[1]:.3f}")
            remarks.append(f"at least {_worst(self.ess, np.argmin)[1]:.0f} effective")
        remarks.append(f"{np.sum(self.diverged)} divergent")
        remarks += ["approximate, by expectation propagation"] * (self.expectation == "ep")
        return f"<ModelDraws: {', '.join(remarks)}>"


def _worst(figures: dict[str, Any], pick: Callable[..., Any]) -> tuple[str, float]:
    """The name of the entry that `pick` chooses, and its figure."""
    entries = [
        (name + (str(list(index)) if index else ""), float(figure))
        for name, values in figures.items()
        for index, figure in np.ndenumerate(np.asarray(values))
        if not np.isnan(figure)
    ]
    return entries[pick([figure for _, figure in entries])] if entries else ("every entry", np.nan)


def find_faults(draws: ModelDraws) -> list[str]:
    """What is wrong with draws that are not traced."""
    if draws.status == Status.NON_FINITE:
        return ["the density is not finite near the model, so these are no draws: start from a fit"]
    faults, (n_chains, _) = [], draws.diverged.shape
    if count := int(np.sum(draws.diverged)):
        faults.append(
            f"{count} of {draws.diverged.size} draws were divergent, so a narrow part of the "
            "posterior may have been missed; a few in a thousand do little harm"
        )
    if not draws.r_hat:
        return faults
    name, r_hat = _worst(draws.r_hat, np.argmax)
    if not r_hat < MOST_R_HAT:
        faults.append(
            f"the chains disagree: R-hat is {r_hat:.2f} for {name}. Raise n_warmup and n_draws; if "
            "that does not help, the data allow several separations"
        )
    name, ess = _worst(draws.ess, np.argmin)
    if not ess >= LEAST_ESS * n_chains:
        faults.append(f"the effective sample size is only {ess:.0f} for {name}: raise n_draws")
    return faults


def warn_of_faults(draws: ModelDraws) -> None:
    for fault in find_faults(draws):
        warnings.warn(fault, RuntimeWarning, stacklevel=3)


def average_over(models: Model, moments: Callable[[Model], tuple[Any, Any]], like: Any) -> tuple:
    """The mean and the variance, shaped `like`, of a mixture over models with these `moments`.
    It holds one model's at a time."""
    xp, total = namespace(models), int(np.prod(models.mixing.shape[:2]))
    chosen = np.linspace(0, total - 1, min(total, _N_AVERAGED)).round().astype(int)
    models = row_of(models, np.unravel_index(chosen, models.mixing.shape[:2]))

    def add(old: tuple[Any, Any], row: tuple[Model, Any]) -> tuple[tuple[Any, Any], None]:
        (mean, var), (model, share) = old, row
        new_mean, new_var = moments(model)
        change = new_mean - mean
        var = (1 - share) * (var + share * power(change)) + share * new_var
        return (mean + share * change, var), None

    zeros = xp.zeros(like.shape, like.dtype)
    shares = 1 / xp.arange(1, len(chosen) + 1, dtype=zeros.real.dtype)
    return fold(xp, add, (zeros, zeros.real), (models, shares))[0]


@compiled("engine")
def _average_sources(models: Model, samples: Any, engine: Engine | AnyPrior) -> tuple[Array, Array]:
    def moments(model: Model) -> tuple[Array, Array]:
        found = describe(model, samples, engine, ("mean", "var"))
        return found["mean"], found["var"]

    like = jnp.zeros((len(samples.x), models.mixing.shape[-1]), samples.x.dtype)
    return average_over(models, moments, like)
