"""Runs of the quasi-Newton loop, a chunk of iterations at a time, with progress and checkpoints."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np

from bssjax._algorithms.base import Problem
from bssjax._algorithms.quasi_newton import QuasiNewton
from bssjax._inference.engines import choose_engine, count_labels
from bssjax._inference.samples import Samples, Stream
from bssjax._loop.driver import History, Progress, Status, advance, begin
from bssjax._model.checks import fixed_key
from bssjax._model.containers import PARAMETERS, Model, Prior
from bssjax._model.priors import GuardedPrior
from bssjax._recording.prepared import PILOT_SAMPLES, Prepared, round_up
from bssjax._runtime.programs import call, prepare

_CHUNK = 16
# A chunk holds fewer iterations when each reads more than a sixteenth of this many numbers.
_CHUNK_NUMBERS = 2**25
# Up to here one program serves every choice of mixture sizes, and beats propagation.
_FEW_LABELS = 64


@dataclass(frozen=True)
class Climb:
    """Where a run ended, on `count` samples and in the units of the fit."""

    progress: Progress
    history: History
    count: int
    equal_noise: bool
    expectation: str

    @property
    def model(self) -> Model:
        return self.progress.model

    @property
    def objective(self) -> float:
        return float(self.progress.objective)


class Journal(Protocol):
    """Where runs are kept, so that an interrupted search can go on."""

    def resume(self, fresh: Progress) -> tuple[Progress, History | None]: ...

    def record(self, progress: Progress, history: History, equal_noise: bool) -> None: ...


@dataclass
class Runner:
    data: Prepared
    expectation: str
    max_iter: int
    journal: Journal
    report: Callable[[int, float], None]
    learn: tuple[str, ...] = PARAMETERS
    prior: Prior = Prior()  # noqa: RUF009 (it is frozen)

    def climb(
        self,
        start: Model | Climb,
        count: int | None,
        errors: float,
        equal_noise: bool,
        max_iter: int | None = None,
    ) -> Climb:
        """Fit the first `count` samples (None: all), to within `errors` standard errors.

        Starting from a `Climb` keeps the curvature that it has learnt.
        """
        model = start.model if isinstance(start, Climb) else start
        samples = self.data.everything() if count is None else self.data.head(count)
        count = count or self.data.total
        algorithm, problem, progress = self._begin(model, samples, count, equal_noise)
        if isinstance(start, Climb):
            state = progress.state._replace(memory=start.progress.state.memory)
            progress = progress._replace(state=state)

        # The distance is over all parameters together, so more of them may have more of it.
        errors *= max(sum(leaf.size for leaf in jax.tree.leaves(model)) ** 0.25 / 3, 1)
        tol = np.asarray(errors / math.sqrt(count), self.data.dtype)
        budget = min(max_iter or self.max_iter, self.max_iter)
        stride = int(np.clip(_CHUNK_NUMBERS // (count * len(model.mixing)), 1, _CHUNK))
        progress, history = self.journal.resume(progress)
        while progress.status == Status.MAX_ITER and progress.n_iter < budget:
            done = int(progress.n_iter)
            until = np.int32(min(done + stride, budget))
            arrays = progress, problem, None, tol, until
            progress, rows = call(
                self.data.x.size, advance, *arrays, algorithm=algorithm, length=_CHUNK
            )
            history = _extend(history, rows, int(progress.n_iter) - done)
            self.journal.record(progress, history, equal_noise)
            self.report(int(progress.n_iter) - done, float(progress.objective) / count)
        assert history is not None
        return Climb(progress, history, count, equal_noise, algorithm.expectation)

    def expect(self, like: Model) -> None:
        """Compile, beside other work, for a climb on the pilot from a model of this shape."""
        if self.expectation == "exact":  # its program depends on mixtures that are not yet known
            return
        count = self.data.pilot_count
        algorithm, problem, progress = self._begin(like, self.data.head(count), count, True)
        arrays = progress, problem, None, np.zeros((), self.data.dtype), np.int32(0)
        prepare(self.data.x.size, advance, *arrays, algorithm=algorithm, length=_CHUNK)

    def _choose_engine(self, model: Model, count: int) -> tuple[str, int]:
        """The engine's name, and the number of labels to make room for."""
        n_sensors, n_sources = model.mixing.shape
        n_labels, padded = count_labels(model.mixture), model.mixture.weights.shape[1] ** n_sources
        if "means" in self.learn:
            n_labels = padded if padded <= _FEW_LABELS else round_up(n_labels, _FEW_LABELS)
            # The mixtures' sizes change during the search, and each new K is a new program.
            searching = count <= 4 * PILOT_SAMPLES and padded > _FEW_LABELS
            if searching and self.expectation == "auto" and n_sources <= n_sensors:
                return "ep", 0
        name = choose_engine(self.expectation, n_labels, model.mixing.shape).name
        return name, n_labels if name == "exact" else 0

    def _begin(
        self, model: Model, samples: Samples | Stream, count: int, equal_noise: bool
    ) -> tuple[QuasiNewton, Problem, Progress]:
        model = jax.tree.map(lambda leaf: np.asarray(leaf, self.data.dtype), model)
        expectation, n_labels = self._choose_engine(model, count)
        prior: Any = GuardedPrior(
            **vars(self.prior),
            pseudo_count=0.5 * ("means" in self.learn),
            noise_floor=self.data.units.noise_floor,
        )
        prior = jax.tree.map(lambda leaf: np.asarray(leaf, self.data.dtype), prior)
        prior = prior.replace(equal_noise=np.bool_(equal_noise))
        problem = Problem(samples, prior, n_labels, _differentiable=False)
        algorithm = QuasiNewton(self.learn, expectation)
        progress = call(0, begin, fixed_key(), model, problem, None, algorithm=algorithm)
        return algorithm, problem, progress


def _extend(history: History | None, rows: History, count: int) -> History:
    rows = jax.tree.map(lambda leaf: leaf[:count], rows)
    return (
        rows if history is None else jax.tree.map(lambda *two: np.concatenate(two), history, rows)
    )
