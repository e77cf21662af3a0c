"""Pilots: sources that are known in the first few samples."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bssjax._inference.engines import Engine
from bssjax._inference.samples import Samples
from bssjax._model.algebra import cast, n_parts, power
from bssjax._model.checks import cast_array
from bssjax._model.containers import Mixture, source_moments
from bssjax._recording.prepared import Prepared
from bssjax._runtime import programs
from bssjax._search.passes import sum_samples
from bssjax._stages.search import Pilots

_AT_A_TIME = 64
# The share of a source's variance that allows for symbols which were typed to a few digits.
_TYPED = 1e-5
# In standard deviations: a pilot further than this from every Gaussian is a mistake.
_FURTHEST = 8
# The log of 0, but finite in float32.
_NEVER = -1e30


def _logs(pilots: np.ndarray, mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """Each Gaussian's log-density (P, n, q) at each pilot, and its squared distance from it."""
    widths = mixture.variances + _TYPED * source_moments(mixture)[1][:, None]
    squares = power(np.nan_to_num(pilots)[..., None] - mixture.means) / widths
    squares = np.where(mixture.weights > 0, squares, np.inf)
    return -(squares + np.log(widths)) * n_parts(mixture.means) / 2, squares


def labels_of(pilots: np.ndarray, mixture: Mixture) -> np.ndarray:
    return (_logs(pilots, mixture)[0] + np.log(mixture.weights + np.finfo(float).tiny)).argmax(-1)


def check_pilots(pilots: Any, mixture: Mixture | None, n_samples: int) -> np.ndarray:
    if mixture is None:
        raise ValueError("pilots need the mixture that they are symbols of: give mixture= too")
    pilots, n_sources = cast_array("pilots", pilots, mixture.means.dtype), len(mixture.weights)
    if pilots.ndim != 2 or pilots.shape[1] != n_sources or not 0 < len(pilots) <= n_samples:
        raise ValueError(
            f"pilots must be (P, {n_sources}), with P from 1 to {n_samples}, not {pilots.shape}"
        )
    stray = (_logs(pilots, mixture)[1].min(-1) > _FURTHEST**2) & ~np.isnan(pilots)
    if (stray := stray | np.isinf(pilots)).any():
        row, column = np.argwhere(stray)[0]
        raise ValueError(
            f"pilots[{row}, {column}] is {pilots[row, column]:.4g}, which is no symbol of the "
            "mixture: give the symbols' values, not their labels, and NaN where they are unknown"
        )
    return pilots.copy()


def prepare_pilots(data: Prepared, pilots: np.ndarray, mixture: Mixture) -> Pilots | None:
    rows = [data.read(index, index + 1) for index in range(len(pilots))]
    pilots = pilots[[len(row) == 1 for row in rows]]
    logs, _ = _logs(pilots, mixture)
    logs -= logs.max(-1, keepdims=True)
    logs -= np.log((mixture.weights * np.exp(logs)).sum(-1, keepdims=True))
    log_ratio = np.where(np.isnan(pilots)[..., None], 0, np.maximum(logs, _NEVER))
    return Pilots(np.concatenate(rows), pilots, log_ratio) if len(pilots) else None


def with_pilots(
    one_pass: Callable[[Any], Any], pilots: Pilots, engine: Engine, tables: Any, device: Any
) -> Callable[[Any], Any]:
    """A pass that also counts what the pilots add: their sums with their labels, less without."""
    parts = []
    for start in range(0, len(pilots.rows), _AT_A_TIME):
        chosen = np.arange(start, start + _AT_A_TIME)
        span: Any = np.array([0, (chosen < len(pilots.rows)).sum()], np.int32)
        both = (field.take(chosen, 0, mode="clip") for field in (pilots.rows, pilots.log_ratio))
        rows, log_ratio = cast(tuple(both), pilots.rows.dtype)
        parts.append(
            [Samples(rows, rows=span, prior_data=one) for one in (log_ratio, 0 * log_ratio)]
        )
    program = programs.load(device, sum_samples, tables, parts[0][0], engine=engine)

    def both_passes(tables: Any) -> Any:
        sums = one_pass(tables)
        for part in parts:
            known, unknown = jax.device_get([program(tables, samples) for samples in part])
            sums = jax.tree.map(
                lambda total, plus, minus: total + (plus - minus), sums, known, unknown
            )
        return sums

    return both_passes
