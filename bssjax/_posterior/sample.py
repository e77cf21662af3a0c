"""`sample_models`: the chains from start to finish."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Key

from bssjax._inference.any_prior import AnyPrior
from bssjax._inference.exact import Exact
from bssjax._inference.queries import Data, LabelPrior
from bssjax._loop.driver import Status
from bssjax._model.algebra import n_parts, split_parts
from bssjax._model.checks import check_count, check_key
from bssjax._model.containers import LOG_ZERO, PARAMETERS, Model, Prior
from bssjax._posterior import chains
from bssjax._posterior.chains import Trace
from bssjax._posterior.density import ModelDensity, Target, check_target
from bssjax._posterior.draws import LEAST_ESS, MOST_R_HAT, ModelDraws, warn_of_faults
from bssjax._runtime.programs import on_one_model
from bssjax._runtime.tracing import all_finite, compiled, is_traced

N_WARMUP = 300
# R-hat splits each chain, and needs a few draws in each half.
_FEWEST_DRAWS = 8
# Nanoseconds that one CPU core took for a sample's gradient: for each label vector and source when
# they are enumerated; for each source and Gaussian when they are not; for each source and sweep
# under any other prior; and for each pair of channels.
_PER_LABEL, _PER_GAUSSIAN, _PER_SWEEP, _PER_PAIR = 0.7, 30.0, 150.0, 0.1
_USUAL_STEPS, _MOST_HOURS = 30, 2


def sample_models(
    key: Key[Array, ""],
    model: Model,
    x: Data,
    prior: Prior | None = None,
    *,
    learn: Iterable[str] = PARAMETERS,
    n_draws: int = 500,
    n_warmup: int = N_WARMUP,
    n_chains: int = 4,
    expectation: str = "auto",
    label_prior: LabelPrior = None,
    prior_data: object = None,
) -> ModelDraws:
    """Draws from p(model | x), proportional to exp(log_likelihood(model, x)) p(model), by NUTS.

    x is (T, m). The chains start around `model`, which should be a fit. What is not in `learn`
    stays as it is there, as do the mixtures' sizes and the form of the noise. Each draw has the
    scale, sign or phase, and order of `model`, in so far as they are free. `prior` is a `Prior` or
    a `ModelPrior`; what it leaves out or leaves flat gets a weak default, scaled to the data.

    Each of `n_chains` adapts for `n_warmup` iterations, and then gives `n_draws`. The other
    arguments are those of `log_likelihood`. It needs blackjax, and works under `jit` and `vmap`.
    There, see the result's `status` and `diverged`; elsewhere it also warns.
    """
    target = check_target(model, x, prior, learn, expectation, label_prior, prior_data)
    sizes = check_sizes(target, n_draws, n_warmup, n_chains, jax.default_backend())
    draws = _run(check_key(key), target, *sizes)
    if not is_traced(draws):
        warn_of_faults(draws)
    return draws


def check_sizes(
    target: Target, n_draws: int, n_warmup: int, n_chains: int, platform: str
) -> tuple[int, int, int]:
    """The draws, the rounds of the warm-up, and the chains."""
    chains.blackjax()
    n_draws, n_chains = (
        check_count("n_draws", n_draws, _FEWEST_DRAWS),
        check_count("n_chains", n_chains),
    )
    n_warmup = check_count("n_warmup", n_warmup)
    hours = _USUAL_STEPS * (n_draws + n_warmup) * n_chains * _seconds_a_gradient(target) / 3600
    if platform == "cpu" and hours > _MOST_HOURS:
        (n_samples, n_channels), n_sources = target.samples.x.shape, target.start.mixing.shape[1]
        raise ValueError(
            f"{n_sources} sources from {n_samples:,} x {n_channels} values would take "
            f"about {hours:.0f} hours on a CPU, and the limit is {_MOST_HOURS}: use fewer samples, "
            "channels or draws. With many samples, the fit's own error bars serve"
        )
    return n_draws, chains.count_rounds(n_warmup), n_chains


def _seconds_a_gradient(target: Target) -> float:
    (n_channels, n_sources), engine = target.start.mixing.shape, target.engine
    if isinstance(engine, Exact):
        each = _PER_LABEL * engine.n_labels * n_sources
    elif isinstance(engine, AnyPrior):
        each = _PER_SWEEP * engine.n_sweeps * n_sources
    else:
        each = _PER_GAUSSIAN * target.start.mixture.weights.size
    each += _PER_PAIR * n_channels**2
    return 1e-9 * each * n_parts(target.start.mixing) * (len(target.samples.x) + n_channels)


@compiled("n_draws", "n_warming", "n_chains")
def _run(
    key: Key[Array, ""], target: Target, n_draws: int, n_warming: int, n_chains: int
) -> ModelDraws:
    now, density = chains.begin(key, target, n_chains=n_chains)
    n_rounds = n_warming + chains.count_rounds(n_draws)
    _, trace = jax.lax.scan(
        lambda now, _: chains.advance(now, density, n_warming), now, length=n_rounds
    )
    return finish(density, jax.tree.map(lambda rounds: rounds[n_warming:], trace), n_draws=n_draws)


@on_one_model
@chains.with_blackjax
def finish(density: ModelDensity, trace: Trace, *, n_draws: int) -> ModelDraws:
    """From the traces of the rounds after the warm-up, stacked."""
    target, diagnostics = density._target, chains.blackjax(".diagnostics")
    trace = jax.tree.map(
        lambda rows: rows.reshape(-1, *rows.shape[2:])[:n_draws].swapaxes(0, 1), trace
    )
    models = jax.vmap(jax.vmap(density.to_model))(trace.vectors)

    # The mixtures are left out: Gaussians that overlap trade places without changing their sum.
    names = {"mixing": "mixing", "noise": "noise_var", "offset": "offset"}
    drawn = {
        name: getattr(models, name) for learnt, name in names.items() if learnt in target.learn
    }
    r_hat, ess, mixed = {}, {}, jnp.asarray(True)
    if drawn:
        parts = {name: split_parts(values[:, :, None], 2) for name, values in drawn.items()}
        columns = [part.reshape(*part.shape[:2], -1) for part in parts.values()]
        joined, ends = jnp.concatenate(columns, 2), 0
        figures = diagnostics.rhat(joined).reshape(-1), diagnostics.ess_bulk(joined).reshape(-1)
        mixed = ((figures[0] < MOST_R_HAT) & (figures[1] >= LEAST_ESS * len(joined))).all()
        for name, part in parts.items():
            first, ends = ends, ends + part[0, 0].size
            r_hats, sizes = (one[first:ends].reshape(part.shape[2:]) for one in figures)
            r_hat[name], ess[name] = r_hats.max(0), sizes.min(0)
    status = jnp.where(mixed, Status.CONVERGED.value, Status.MAX_ITER.value)
    is_finite = all_finite(models) & (trace.log_density > LOG_ZERO).all()
    status = jnp.where(is_finite, status, Status.NON_FINITE.value)
    stats = trace.log_density, trace.diverged, trace.n_steps
    return ModelDraws(models, *stats, r_hat, ess, status, target.samples, target.engine)
