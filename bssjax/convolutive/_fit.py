"""`fit`: majorisation in every bin, in the library's one loop."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from bssjax._algorithms.base import Step
from bssjax._loop.driver import Status, first_progress, scan_steps
from bssjax._model.checks import check_count, check_key, fixed_key
from bssjax._runtime.tracing import compiled, is_traced
from bssjax.convolutive import _room
from bssjax.convolutive._checks import check_spectra, check_variances
from bssjax.convolutive._hermitian import unpack
from bssjax.convolutive._room import Room

# The prior on a variance weighs as much as this many coefficients of the source alone.
SHAPE = 2.0
# Later steps fit each coefficient's chance more than the sources.
N_STEPS = 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class History:
    """The `objective`, and the `step_size`, which is the mean change of the log variances.

    Both are (iterations,), taken after each iteration. Rows past the last repeat its objective.
    """

    objective: Float[Array, " iterations"]
    step_size: Float[Array, " iterations"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fit:
    """The fitted `model`, and the posterior mean of the sources' `images` (bins, frames, m, n).

    The noise is the spectra less the images. `history` has `max_iter` rows, of which `n_iter` were
    run. `status` holds a `bssjax.Status`, which is `MAX_ITER` unless a `tol` was met or a step
    failed.
    """

    model: Room
    images: Complex[Array, "bins frames m n"]
    history: History
    n_iter: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


def fit(
    start: Room,
    spectra: Complex[Array, "bins frames m"],
    *,
    variances: Float[Array, "bins frames n"] | None = None,
    strength: float = SHAPE,
    learn_spatial: bool = True,
    max_iter: int = N_STEPS,
    tol: float = 0.0,
) -> Fit:
    """Fit a `Room` to spectra (bins, frames, m). It runs under `jit`, `vmap` and `grad`.

    The objective is the log-posterior. Each variance v has an inverse-gamma prior,

        log p(log v) = strength (log(u / v) - u / v + 1),

    whose mode u is the mean of the nine variances around it, taken anew at each step. Given
    `variances` (bins, frames, n), in the units of `Room.source_power`, are the mode instead. The
    prior is then fixed, and the objective never falls. Coefficients that are exactly 0 are missing.

    `learn_spatial=False` keeps the spatial covariances and the noise as they are in `start`. The
    loop stops after `max_iter` steps, or when the log variances' mean change falls below `tol`.
    """
    spectra = check_spectra(spectra)
    if not isinstance(start, Room):
        raise TypeError(f"start must be a Room, as from initialize, not {type(start).__name__}")
    if (own := (*start.variances.shape[:2], start.basis.shape[-1])) != spectra.shape:
        raise ValueError(f"start is for spectra of shape {own}, not {spectra.shape}")
    if variances is not None:
        variances = check_variances(variances, spectra, start.variances.shape[2])
    if not is_traced(strength) and not strength > 0:
        raise ValueError(f"strength must be positive, not {strength!r}")
    if not is_traced(tol) and not tol >= 0:
        raise ValueError(f"tol must be 0 or more, not {tol!r}")
    max_iter = check_count("max_iter", max_iter)
    return _fit(start, spectra, variances, strength, tol, bool(learn_spatial), max_iter)


def neighbours_mean(variances: Float[Array, "bins n T"]) -> Float[Array, "bins n T"]:
    padded = jnp.pad(variances, ((1, 1), (0, 0), (1, 1)), "edge")
    bins = padded[:-2] + padded[1:-1] + padded[2:]
    return (bins[..., :-2] + bins[..., 1:-1] + bins[..., 2:]) / 9


def _change(old: tuple[Array, Array], new: tuple[Array, Array]) -> Float[Array, ""]:
    return jax.lax.stop_gradient(abs(jnp.log(new[1] / old[1])).mean())


@compiled("learn_spatial", "max_iter")
def _fit(
    start: Room,
    spectra: Array,
    variances: Array | None,
    strength: float,
    tol: float,
    learn_spatial: bool,
    max_iter: int,
) -> Fit:
    x = _room.whiten(start.basis, spectra)
    given = None if variances is None else (variances / _room.gains(start)).mT
    constant = -_room.count_heard(spectra) @ jnp.log(jnp.pi * _room.axis_powers(start.basis)).sum(1)
    in_bin = partial(_room.step, shape=strength, learn_spatial=learn_spatial)

    # One pass gives a model's objective and the next model, which waits in the state. So the
    # first pass only weighs the start.
    def step(_key: Array, _old: Any, model: tuple[Array, Array]) -> Step:
        mode = (neighbours_mean(model[1]) if given is None else given) + _room.FLOOR
        objectives, following = _room.over_bins(in_bin, x, *model, mode)
        return Step(model, following, objectives.sum() + constant, _change(model, following))  # type: ignore[arg-type]

    first = _room.packed_covariances(start), start.variances.mT
    progress, history = scan_steps(
        first_progress(check_key(fixed_key()), first, first),
        step,
        _change,
        lambda progress, size: History(progress.objective, size),
        tol,
        max_iter + 1,
        max_iter + 1,
    )
    covariances, fitted = unpack(progress.model[0]), progress.model[1]
    model = replace(start, variances=fitted.mT)
    if learn_spatial:
        model = replace(model, spatial=covariances[:, :-1], noise=covariances[:, -1])
    images = _room.over_bins(_room.posterior_mean, x, *progress.model, start.basis)
    history = jax.tree.map(lambda rows: rows[1:], history)
    n_iter = jnp.maximum(progress.n_iter - 1, 0)
    return Fit(model, images.transpose(0, 3, 2, 1), history, n_iter, progress.status)
