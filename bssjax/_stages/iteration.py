"""One iteration of a trial, in the parts that both fitters share: the host compiles them apart,
so that it can sum over a recording of any length in between."""

from dataclasses import replace
from typing import Any

import numpy as np

from bssjax._algorithms.base import Problem, Summed
from bssjax._algorithms.quasi_newton import QuasiNewton
from bssjax._inference.engines import Engine
from bssjax._inference.exact import Exact
from bssjax._loop.driver import History, Progress, advance, begin
from bssjax._model.containers import Model, Prior

# Up to this many label vectors, enumeration costs no more than propagation.
FEW_LABELS = 64
# The most sources whose usual mixtures make no more label vectors than that.
FEW_SOURCES = 3


def pose(prior: Prior, engine: Engine) -> Problem:
    return Problem(Summed(None, None), prior, engine.n_labels if isinstance(engine, Exact) else 0)


def first_progress(model: Model, problem: Problem, algorithm: QuasiNewton) -> Progress:
    return begin(np.zeros(2, np.uint32), model, problem, None, algorithm)  # type: ignore[arg-type]


def with_memory(progress: Progress, memory: Any) -> Progress:
    return progress._replace(state=progress.state._replace(memory=memory))


def take_step(
    progress: Progress, problem: Problem, summed: Summed, tol: Any, algorithm: QuasiNewton
) -> tuple[Progress, History]:
    """From the engine's tables and sums at `progress.state.proposal`."""
    return advance(progress, replace(problem, _samples=summed), None, tol, None, algorithm, 1)
