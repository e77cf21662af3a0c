"""Inference with a fitted model on a recording of any length, in any units, with gaps."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Float

from bssjax._inference.engines import Engine, choose_engine, count_labels
from bssjax._inference.exact import Exact
from bssjax._inference.queries import describe, log_likelihood
from bssjax._inference.samples import Samples
from bssjax._model.checks import working_dtype
from bssjax._model.containers import Model, source_moments
from bssjax._recording import screening
from bssjax._recording.prepared import round_up
from bssjax._runtime.programs import call, default_device
from bssjax._search.search import pad

# Beyond this many noise widths a value is an outlier whose square would overflow float32.
_FURTHEST = 1e12


def fill(out: np.ndarray, field: str, model: Model, x: screening.Raw, expectation: str) -> None:
    """Write the posterior's "mean", "var" or "labels" for x into `out` (T, n)."""
    dtype = working_dtype(x)
    informative = model.mixing.any(1)
    for part in screening.chunks(x):
        chunk, target = x[part], out[part]
        for present, rows in _patterns(np.isnan(chunk), informative):
            target[rows] = _describe(field, model, present, chunk[rows], expectation, dtype)


def total_log_likelihood(model: Model, x: screening.Raw) -> float:
    """Of x (T, m), with missing values and channels that were set aside integrated out."""
    return sum(
        _log_likelihood(model, present, x[rows])
        for present, rows in _patterns(np.isnan(x), model.mixing.any(1))
        if present.any()
    )


def noise_whitener(model: Model, present: Bool[np.ndarray, " m"]) -> Float[np.ndarray, "p p"]:
    """The triangular map that gives the channels present unit noise."""
    if model.noise_var.ndim == 2:
        return np.linalg.inv(np.linalg.cholesky(model.noise_var[present][:, present]))
    return np.diag(np.broadcast_to(model.noise_var, present.shape)[present] ** -0.5)


def _patterns(
    missing: Bool[np.ndarray, "T m"], informative: Bool[np.ndarray, " m"]
) -> Iterator[tuple[Bool[np.ndarray, " m"], slice | np.ndarray]]:
    """Each set of channels that are present together, with the rows that have just those."""
    if not missing.any():
        yield informative, slice(None)
        return
    patterns, inverse = np.unique(~missing & informative, axis=0, return_inverse=True)
    order = np.argsort(inverse.ravel(), kind="stable")
    yield from zip(patterns, np.split(order, np.cumsum(np.bincount(inverse.ravel()))), strict=False)


def _reduce(
    model: Model, present: np.ndarray, whitener: np.ndarray
) -> tuple[Float[np.ndarray, "r n"], np.ndarray]:
    """The mixing matrix in r = min(m, n) coordinates of unit noise, and their basis (p, r) among
    the whitened channels present. Done here in float64, it leaves the core one shape for every
    pattern."""
    basis, mixing = np.linalg.qr(whitener @ model.mixing[present])
    room = (0, min(model.mixing.shape) - len(mixing)), (0, 0)
    mixing = np.pad(mixing, room)
    # A source that no channel hears keeps its prior; the core needs a column that is not 0.
    unheard = ~mixing.any(0)
    mixing[-1, unheard] = 1e-6 / np.sqrt(source_moments(model.mixture)[1][unheard])
    return mixing, np.pad(basis, room[::-1])


def _engine(model: Model, present: np.ndarray, expectation: str) -> Engine:
    """By the channels that are heard, since with gaps the sources may outnumber them."""
    n_heard = int(present.sum()) if (present != model.mixing.any(1)).any() else len(model.mixing)
    return choose_engine(expectation, count_labels(model.mixture), (n_heard, model.mixing.shape[1]))


def _log_likelihood(model: Model, present: np.ndarray, rows: np.ndarray) -> float:
    whitener = noise_whitener(model, present)
    mixing, basis = _reduce(model, present, whitener)
    white = (rows - model.offset)[:, present] @ whitener.T
    inside = white @ basis
    outside = ((white - inside @ basis.T) ** 2).sum()
    # Padded with unused rows, so that few programs are compiled.
    padded = np.pad(inside, ((0, round_up(len(rows), 1024) - len(rows)), (0, 0)))
    samples = Samples(padded.astype(np.float32), rows=np.array([0, len(rows)], np.int32))  # type: ignore[arg-type]
    expectation = _engine(model, present, "auto").name
    total = log_likelihood(Model(mixing, model.mixture, 1.0), samples, expectation=expectation)
    constant = np.log(np.diag(whitener)).sum() - (len(basis) - len(mixing)) * np.log(2 * np.pi) / 2
    return float(float(total) - outside / 2 + len(rows) * constant)


def _describe(
    field: str,
    model: Model,
    present: np.ndarray,
    rows: np.ndarray,
    expectation: str,
    dtype: np.dtype,
) -> np.ndarray:
    whitener = noise_whitener(model, present)
    mixing, basis = _reduce(model, present, whitener)
    projection = basis.T @ whitener
    centred = (rows if present.all() else rows[:, present]) - model.offset[present]
    y = np.clip(centred @ projection.T, -_FURTHEST, _FURTHEST).astype(dtype)

    engine, mixture = _engine(model, present, expectation), model.mixture
    if isinstance(engine, Exact):
        engine = Exact(round_up(engine.n_labels, 64))
    if field != "labels":  # padding would renumber them
        mixture = pad(mixture, round_up(mixture.weights.shape[1], 4))
    core = Model(mixing, mixture, np.ones(()), np.zeros(len(mixing)))
    core = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), core)

    # Three sizes of call, so that few programs are compiled.
    size = 64 if len(y) <= 64 else 2**13 if len(y) < 2**16 else 2**16
    padded = np.pad(y, ((0, -len(y) % size), (0, 0)))
    pieces = [
        call(default_device(), describe, core, Samples(piece), engine=engine, wanted=(field,))[
            field
        ]
        for piece in padded.reshape(-1, size, y.shape[1])
    ]
    return np.concatenate(pieces)[: len(y)]
