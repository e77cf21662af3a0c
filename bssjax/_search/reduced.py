"""Programs for each sample's results, in coordinates and pieces that give them one shape."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Inexact

from bssjax._inference import ep
from bssjax._inference.engines import Engine
from bssjax._inference.samples import Samples
from bssjax._model.algebra import cast, real_dtype
from bssjax._model.containers import Mixture, Model, source_moments
from bssjax._recording.prepared import round_up
from bssjax._runtime import programs
from bssjax._search.passes import block_rows, is_cpu
from bssjax._stages.mixtures import most_gaussians
from bssjax._stages.noise_evidence import whiten_noise

# Beyond this many standard deviations a value is an outlier whose square would overflow float32.
_FURTHEST = 1e12
# The least that a column of A, or the noise's standard deviation, may be of y's.
_FAINTEST = 1e-6
# The samples in a piece, on a CPU and on an accelerator.
_CPU_PIECE, _ACCELERATOR_PIECE = 2**13, 2**17


def noise_whitener(model: Model, present: Bool[np.ndarray, " m"]) -> Callable[..., Any]:
    """`whiten_noise` for the channels present."""
    among = np.ix_(*[present] * model.noise_var.ndim)
    return functools.partial(whiten_noise, np.asarray(model.noise_var)[among])


class Reduced:
    """A model in the r = min(m, n) coordinates y that its sources reach, where both the signal
    and the noise are uncorrelated and y has unit variance.

    Found here in float64, they leave the core one well-conditioned shape whatever the units and
    whichever channels are `present`.
    """

    def __init__(self, model: Model, present: Bool[np.ndarray, " m"]) -> None:
        model = cast(model, np.dtype(float))
        mean, var = source_moments(model.mixture)
        whiten = noise_whitener(model, present)
        white = whiten(model.mixing[present] * np.sqrt(var))
        left, values, right = np.linalg.svd(white, full_matrices=False)
        short = min(model.mixing.shape) - len(values)
        self.spread = np.sqrt(1 + np.pad(values, (0, short)) ** 2)
        self.basis = np.pad(left, ((0, 0), (0, short)))
        mixing = np.pad(values[:, None] * right, ((0, short), (0, 0))) / self.spread[:, None]
        # A source that no channel hears keeps its prior; the core needs a column that is not 0.
        mixing[-1, abs(mixing).max(0) < _FAINTEST] = _FAINTEST
        mixing /= np.sqrt(var)
        self.model = Model(
            mixing, model.mixture, np.maximum(self.spread**-2, _FAINTEST**2), -mixing @ mean
        )
        self.present, self.centre = present, (model.offset + model.mixing @ mean)[present]
        self._projection = whiten(self.basis / self.spread, True).conj()

    def project(self, rows: np.ndarray) -> Inexact[np.ndarray, "S r"]:
        centred = (rows if self.present.all() else rows[:, self.present]) - self.centre
        return np.clip(centred @ self._projection, -_FURTHEST, _FURTHEST)


def with_room(mixture: Mixture) -> Mixture:
    """Padded to the size that the search compiled for, with no Gaussian renumbered."""
    n_sources, size = mixture.weights.shape
    room = (0, 0), (0, round_up(size, most_gaussians(n_sources, n_sources)) - size)
    weights, means, variances = (np.pad(field, room) for field in vars(mixture).values())
    return Mixture(weights, means, np.where(weights > 0, variances, 1))


def tabulate(model: Model, engine: Engine) -> Any:
    return engine.tabulate(model)


def piece(device: Any, width: int, n_columns: int, dtype: np.dtype) -> Samples:
    """The shape of the samples that a program for each sample's results takes at a time."""
    size = _CPU_PIECE if is_cpu(device) else _ACCELERATOR_PIECE
    like: Any = jax.ShapeDtypeStruct((size, n_columns), dtype), np.zeros(2, np.int32)
    return Samples(like[0], rows=like[1], block_size=min(block_rows(width, size, device), size))


def in_pieces(program: Callable[..., Any], like: Samples, first: Any, *arrays: Any) -> Any:
    """`program(first, samples, *others)` on any number of rows, a piece at a time."""
    size, length, results = like.x.shape[0], len(arrays[0]), []

    def padded(rows: np.ndarray, start: int) -> np.ndarray:
        kind = like.x.dtype if np.iscomplexobj(rows) else real_dtype(like.x.dtype)
        room = np.ones((size, *rows.shape[1:]), kind)
        room[: min(size, length - start)] = rows[start : start + size]
        return room

    for start in range(0, length, size):
        x, *others = jax.tree.map(functools.partial(padded, start=start), arrays)
        span: Any = np.array([0, min(size, length - start)], np.int32)
        results.append(program(first, Samples(x, rows=span, block_size=like.block_size), *others))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:length], *results)


@programs.on_every_pass
def _cavities(tables: ep.Tables, samples: Samples) -> tuple[Any, ...]:
    return ep.cavities(tables, samples)


def load_cavities(device: Any, model: Model) -> Callable[[Model, np.ndarray], tuple[Any, ...]]:
    """The function from a reduced model of this shape and its y to `ep.cavities` and tau."""
    tables = programs.load(device, tabulate, model, engine=ep.Propagation(adaptive=True))
    like = piece(device, model.mixture.weights.size, len(model.mixing), model.mixing.dtype)
    program = programs.load(device, _cavities, tables.shapes, like)

    def cavities(model: Model, y: np.ndarray) -> tuple[Any, ...]:
        found = tables(model)
        return *in_pieces(program, like, found, y), np.asarray(found.sites.tau)

    return cavities
