"""The stages' fitter under `jit`: the samples are on the device, and the loop is a `while_loop`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from bssjax._algorithms.base import Summed
from bssjax._algorithms.quasi_newton import QuasiNewton
from bssjax._inference import ep
from bssjax._inference.engines import Engine
from bssjax._inference.exact import Exact
from bssjax._inference.samples import Samples
from bssjax._loop.driver import History, Progress, Status
from bssjax._model.algebra import real_dtype
from bssjax._model.containers import Model
from bssjax._runtime.tracing import choose, row_of
from bssjax._stages import iteration
from bssjax._stages.channels import Rows
from bssjax._stages.iteration import FEW_LABELS, FEW_SOURCES
from bssjax._stages.search import FIXED, Fitted, Search, Trial, sizes

# A CPU sums over this many samples at a time, so a fit of some rows does not pay for the rest.
_BLOCK = 1024


def exactly_if_cheap(
    work: Callable[[Engine], Any], engine: Engine, model: Model, most_sources: int = FEW_SOURCES
) -> Any:
    """`work(engine)`; but by enumeration if the mixtures turn out small, as `separate` does it.
    Both ways are compiled, which is worth it only for few sources."""
    if isinstance(engine, Exact) or model.mixing.shape[1] > most_sources:
        return work(engine)
    is_cheap = sizes(model.mixture).prod() <= FEW_LABELS
    return jax.lax.cond(is_cheap, lambda: work(Exact(FEW_LABELS)), lambda: work(engine))


@dataclass(frozen=True)
class TracedFitter:
    """`rows` are all the samples, and begin with the search's."""

    rows: Rows
    engine: Any

    def blank(self, search: Search, model: Model) -> tuple[History, Any]:
        zero = jnp.zeros((), real_dtype(self.rows.dtype))
        row = History(zero, zero, **vars(self._cast(model)))
        history = jax.tree.map(lambda one: jnp.zeros((search.max_iter, *one.shape), one.dtype), row)
        return history, self._begin(search, model, FIXED)[0].state.memory

    def fit(self, search: Search, trial: Trial, state: Any) -> Fitted:
        def run(engine: Engine) -> Fitted:
            return replace(self, engine=engine)._fit(search, trial, state)

        return exactly_if_cheap(run, self.engine, trial.model)

    def _fit(self, search: Search, trial: Trial, state: Any) -> Fitted:
        progress, problem, algorithm = self._begin(search, trial.model, trial.noise)
        progress = iteration.with_memory(progress, choose(trial.warm, state, progress.state.memory))
        tol, samples = search.tolerance(trial), self._samples(self.rows, trial.count)
        # Under `vmap` the loop runs for every member if it does for any.
        budget = jnp.where(trial.wanted, trial.max_iter, 0)

        def going(carry: tuple[Progress, History]) -> Any:
            return (carry[0].status == Status.MAX_ITER.value) & (carry[0].n_iter < budget)

        def step(carry: tuple[Progress, History]) -> tuple[Progress, History]:
            old, history = carry
            tables = self.engine.tabulate(old.state.proposal)
            summed = Summed(tables, self.engine.sum(tables, samples))
            new, row = iteration.take_step(old, problem, summed, tol, algorithm)
            return new, jax.tree.map(
                lambda rows, one: rows.at[old.n_iter].set(one[0]), history, row
            )

        end, history = jax.lax.while_loop(
            going, step, (progress, self.blank(search, trial.model)[0])
        )
        found = end.objective, end.status, end.n_iter, history, end.state.memory
        return Fitted(end.model, trial.noise, trial.count, trial.errors, *found)

    def cavities(self, model: Model, rows: Rows) -> tuple[Rows, Any]:
        tables = ep.Propagation().tabulate(self._cast(model))
        return ep.cavities(tables, Samples(rows))[0], tables.sites.tau

    def _cast(self, tree: Any) -> Any:
        kinds = {"c": self.rows.dtype, "f": real_dtype(self.rows.dtype)}
        arrays = jax.tree.map(jnp.asarray, tree)
        return jax.tree.map(
            lambda leaf: leaf.astype(kinds.get(leaf.dtype.kind, leaf.dtype)), arrays
        )

    def _begin(self, search: Search, model: Model, noise: Any) -> tuple[Progress, Any, QuasiNewton]:
        model, algorithm = self._cast(model), QuasiNewton(search.learn, self.engine.name)
        problem = iteration.pose(self._cast(search.guarded_prior(model, noise)), self.engine)
        return iteration.first_progress(model, problem, algorithm), problem, algorithm

    def _samples(self, rows: Rows, count: Any) -> Samples:
        block = _BLOCK if jax.default_backend() == "cpu" else None
        return Samples(rows, rows=jnp.stack([0 * count, count]), block_size=block)


def with_last_row_repeated(best: Fitted) -> History:
    """As `fit` gives a history."""
    rows = jnp.arange(len(best.history.objective))
    return row_of(best.history, jnp.clip(rows, 0, best.n_iter - 1))
