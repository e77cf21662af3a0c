"""blackjax's No-U-Turn sampler on several chains in step, in rounds of one shape.

The chains share a step size and a metric, which blackjax fits to their pooled draws and gradients.
Its `window_adaptation` sees one chain's draws alone, and cannot stop to show progress.
"""

import functools
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from bssjax._model.containers import LOG_ZERO
from bssjax._posterior.density import ModelDensity, Target, find_density
from bssjax._runtime.optional import require
from bssjax._runtime.programs import on_every_pass, on_one_model
from bssjax._runtime.tracing import Function, choose, run_if, typed_as

ROUND = 25  # iterations
# The last rounds of the warm-up, in which only the step size adapts.
SETTLING = 2
# A metric is fitted to at most this many rounds, and corrects its diagonal in so many directions.
_WINDOW, _MOST_RANK = 4, 64
# Above Stan's 0.8, since the noise's range ends abruptly.
_ACCEPTANCE = 0.9
# A trajectory doubles at most this often. In a fitted metric it turns round after 4 or 5.
_MOST_DOUBLINGS = 6
# Dual averaging first tries ten times the step that it is given.
_FIRST_STEP, _RESTART = 0.02, 0.25
# As in Stan: chains start up to this many standard errors away, in each coordinate.
_SPREAD = 2.0


class Chains(NamedTuple):
    key: Key[Array, ""]
    states: Any  # blackjax's, for each chain
    tuning: Any  # of the step size
    metric: Any
    window: Float[Array, "2 rounds iterations chains P"]  # the latest draws and their gradients
    n_rounds: Int[Array, ""]


class Trace(NamedTuple):
    vectors: Float[Array, "iterations chains P"]
    log_density: Float[Array, "iterations chains"]
    diverged: Bool[Array, "iterations chains"]
    n_steps: Int[Array, "iterations chains"]


def count_rounds(n_iterations: int) -> int:
    return math.ceil(n_iterations / ROUND)


def blackjax(module: str = "") -> Any:
    return require(f"blackjax{module}", "sample_models")


def with_blackjax(function: Function) -> Function:
    """blackjax broadcasts between ranks, which the caller may have forbidden."""

    @functools.wraps(function)
    def allowed(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return cast(Function, allowed)


def _step_size_rule() -> tuple[Any, Any, Any]:
    return blackjax(".adaptation.step_size").dual_averaging_adaptation(_ACCEPTANCE)


@on_one_model
def begin(key: Key[Array, ""], target: Target, *, n_chains: int) -> tuple[Chains, ModelDensity]:
    # The widest, since blackjax promotes to it. The density keeps the precision of x.
    dtype, size = jnp.result_type(float), target.size
    key, start_key = jax.random.split(key)
    vectors = jax.random.uniform(start_key, (n_chains, size), dtype, -_SPREAD, _SPREAD)
    # The first step is then accepted, and finds the density: it is compiled once, not twice.
    states = blackjax(".mcmc.hmc").HMCState(
        vectors, jnp.full(n_chains, LOG_ZERO, dtype), 0 * vectors
    )
    rank = min(size, _MOST_RANK, ROUND * _WINDOW * n_chains)
    identity = jnp.ones(size, dtype), jnp.eye(size, rank, dtype=dtype), jnp.ones(rank, dtype)
    metric = blackjax(".mcmc.metrics").LowRankInverseMassMatrix(*identity)
    tuning = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), _step_size_rule()[0](_FIRST_STEP))
    window = jnp.zeros((2, _WINDOW, ROUND, n_chains, size), dtype)
    return Chains(key, states, tuning, metric, window, jnp.int32(0)), find_density(target)


@on_every_pass
@with_blackjax
def advance(chains: Chains, density: ModelDensity, n_warming: Any) -> tuple[Chains, Trace]:
    """One round. The first `n_warming` rounds are the warm-up."""
    restart, adapt, settled = _step_size_rule()
    metric, kernel = blackjax(".mcmc.metrics").default_metric(chains.metric), blackjax().nuts
    warming, n_chains = chains.n_rounds < n_warming, len(chains.states.position)

    def log_density(vector: Float[Array, " P"]) -> Float[Array, ""]:
        return density.log_density(vector).astype(vector.dtype)

    def iterate(carry: tuple[Any, Any], key: Key[Array, ""]) -> tuple[Any, Any]:
        states, tuning = carry
        step_size = jnp.where(warming, jnp.exp(tuning.log_step_size), settled(tuning))
        step = kernel(log_density, step_size, metric, max_num_doublings=_MOST_DOUBLINGS).step
        states, info = jax.vmap(step)(jax.random.split(key, n_chains), states)
        tuning = choose(warming, adapt(tuning, jnp.nan_to_num(info.acceptance_rate).mean()), tuning)
        trace = Trace(
            states.position, states.logdensity, info.is_divergent, info.num_integration_steps
        )
        return typed_as((states, tuning), carry), (trace, states.logdensity_grad)

    key, round_key = jax.random.split(chains.key)
    (states, tuning), (trace, gradients) = jax.lax.scan(
        iterate, (chains.states, chains.tuning), jax.random.split(round_key, ROUND)
    )
    # The window holds only the later half of the rounds so far, and repeats the last to fill up.
    stale = np.arange(_WINDOW) > (chains.n_rounds - 1) // 2
    latest = jnp.stack([trace.vectors, gradients])[:, None]
    window = jnp.concatenate([latest, chains.window[:, :-1]], 1)
    window = jnp.where(stale[None, :, None, None, None], latest, window)

    def refit() -> tuple[Any, Any]:
        fit = blackjax(".adaptation.metric_estimators").fisher_score_low_rank
        rows = window.reshape(2, -1, density.size)
        # A ridge of one draw keeps the fit within float32, and no direction is too slight to count.
        new = fit(*rows, len(chains.metric.lam), gamma=1.0, cutoff=1.0)
        return new, restart(_RESTART * settled(tuning))

    metric, tuning = run_if(chains.n_rounds < n_warming - SETTLING, refit, (chains.metric, tuning))
    return Chains(key, states, tuning, metric, window, chains.n_rounds + 1), trace
