"""What `separate` and `estimate` both do before the fit: check the request, and find a start."""

from typing import Any

import jax
import numpy as np

from bssjax._model.algebra import n_parts, namespace
from bssjax._model.checks import check_choice
from bssjax._nonnegative.start import Start, find_start
from bssjax._nonnegative.subspace import find_subspace
from bssjax._stages.channels import PerChannel, Rows
from bssjax._stages.constraints import Constraints, scale_prior
from bssjax._stages.factors import find_factors, is_identified

# A step costs n^3 a sample, and its information n^4.
MOST_SOURCES = 20
# How near to its optimum a fit goes, in standard errors.
TOLERANCE = 0.3
# With noise="none", the noise's standard deviation as a share of the largest value.
_NO_NOISE = 1e-6


def is_bounded(nonnegative: bool, sum_to_one: bool) -> bool:
    check_choice("nonnegative", nonnegative, (False, True))
    check_choice("sum_to_one", sum_to_one, (False, True))
    return bool(nonnegative or sum_to_one)


def refuse_options(x: Any, given: Constraints, **others: Any) -> None:
    """Each of `others` that is not None is refused by its name."""
    if n_parts(x) == 2:
        raise ValueError("x is complex, so its sources cannot be nonnegative or sum_to_one")
    others |= {"a mixture": given.mixture, "a prior on the variances": given.prior.variance_shape}
    others["a full noise covariance"] = given.noise_var if np.ndim(given.noise_var) == 2 else None
    for name, value in others.items():
        if value is not None:
            raise ValueError(f"{name} cannot go with nonnegative or sum_to_one: leave one out")


def check_n_sources(n_sources: int, shape: tuple[int, ...], sum_to_one: bool) -> None:
    if sum_to_one and n_sources < 2:
        raise ValueError("sum_to_one needs at least 2 sources")
    if n_sources > (most := min(shape[1] + sum_to_one, MOST_SOURCES)):
        raise ValueError(
            f"{shape[1]} channels allow at most {most} sources that cannot be negative, not "
            f"{n_sources}"
        )
    if shape[0] <= 2 * n_sources:
        raise ValueError(f"x has too few usable samples for {n_sources} sources: {shape[0]}")


def noise_pattern(x: Rows, n_sources: int, noise: str) -> PerChannel:
    """Each channel's noise, up to a factor. "auto" takes it as equal unless independent noise of
    other sizes explains all that the sources leave. It has no derivative."""
    xp = namespace(x)
    x, ones = x if xp is np else jax.lax.stop_gradient(x), xp.ones_like(x[0])
    if not is_identified(len(ones), n_sources) and noise == "per_channel":
        raise ValueError(
            f'{len(ones)} channels are too few for noise="per_channel" beside {n_sources} sources '
            "that cannot be negative: leave it out, or give a noise_var"
        )
    if noise == "equal" or not is_identified(len(ones), n_sources):
        return ones
    root = xp.linalg.qr(x, "r") / len(x) ** 0.5
    found = find_factors(root, len(x), n_sources, ones, noise == "per_channel")
    return xp.where(
        found.fits | (noise == "per_channel"), found.noise_var / found.noise_var.mean(), 1
    )


def begin(x: Rows, given: Constraints, noise: str, sum_to_one: bool) -> tuple[Start, bool]:
    """The start for complete rows of size near 1, and whether the fit must learn the noise."""
    noise_var = _NO_NOISE**2 if noise == "none" else given.noise_var
    known, rank = noise_var is not None, given.n_sources - sum_to_one
    if known:
        pattern = noise_var * namespace(x, noise_var).ones_like(x[0])
    else:
        pattern = noise_pattern(x, given.n_sources, noise)
    subspace = find_subspace(x, rank, sum_to_one, pattern, known)
    return find_start(x, subspace, sum_to_one, given.prior), not known and rank == x.shape[1]


def in_units(given: Constraints, unit: Any, channels: Any = slice(None)) -> Constraints:
    """For x[:, channels] / unit."""
    noise_var = given.noise_var
    if noise_var is not None:
        noise_var = (noise_var[channels] if noise_var.ndim else noise_var) / unit / unit
    prior = scale_prior(given.prior, channels, 1 / unit[None])
    return given._replace(noise_var=noise_var, prior=prior)


def from_units(model: Any, unit: Any) -> Any:
    """A model, or a history."""
    changes = {"mixing": model.mixing * unit, "noise_var": model.noise_var * unit * unit}
    return type(model)(**vars(model) | changes)
