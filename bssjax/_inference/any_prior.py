"""The engine for any `SourcePrior`: per-sample expectation propagation, differentiated by JAX."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from bssjax._inference import per_sample
from bssjax._inference.cavities import Cavities
from bssjax._inference.samples import Samples, map_blocks, over_time, sum_blocks
from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, flatten, log_normalizer, n_parts, power
from bssjax._model.containers import Model, SourcePrior
from bssjax._model.exponentials import simplex_axes

Block = Inexact[Array, "n B"]

# How far the evidence may be from the function whose gradient a pass gives, in nats a sample.
EVIDENCE_ERROR = 1e-4
# Added to A' inv(R) A, in units of the sources' precision, so that A may lose rank.
_RIDGE = 1e-10
_EXACT = 30  # the gain of a channel without noise, over that of all the others


class Information(NamedTuple):
    """What one sample says on average, for the preconditioner."""

    site_var: Float[Array, " n"]  # the b that matches on average
    tau: Float[Array, " n"]  # the information on the cavities' variances
    fields: Float[Array, "F F"]  # and on the prior's fields, flattened


class Scores(NamedTuple):
    """What `Statistics` is to a `Mixture`, as far as `QuasiNewton` needs it."""

    n_samples: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    gradient: Model
    information: Information


class _Tables(NamedTuple):
    """y = projection (x - offset) = mixing s + N(0, noise), in r = min(m, n) coordinates."""

    prior: SourcePrior
    offset: Inexact[Array, " m"]
    projection: Inexact[Array, "r m"]
    mixing: Inexact[Array, "r n"] | None  # None for the identity
    noise: Inexact[Array, "r r 1"]
    outside: Inexact[Array, "m m"] | None  # to the whitened noise that A cannot reach
    log_scale: Float[Array, ""]
    centre: Float[Array, "r 1"] | None = None  # added to y, where the sources sum to 1


def _tabulate(model: Model) -> _Tables:
    prior, (n_sensors, n_sources) = model.mixture, model.mixing.shape
    if not prior._sums_to_one:
        return _project(model, prior.moments()[1])
    if n_sensors < n_sources - 1 or n_parts(model.mixing) == 2:
        raise ValueError(f"{n_sources} sources that sum to 1 need {n_sources - 1} real channels")
    # The sum is one more channel, without noise: y keeps it, and its noise is singular.
    centre, axes = simplex_axes(n_sources, model.mixing.dtype)
    within = model.replace(mixing=model.mixing @ axes, offset=model.offset + model.mixing @ centre)
    found = _project(within, centre[1:])
    return found._replace(
        projection=axes @ found.projection,
        noise=(axes @ found.noise[..., 0] @ axes.T)[..., None],
        log_scale=found.log_scale - prior._log_sum_density(),
        centre=jnp.asarray(centre[:, None]),
    )


def _project(model: Model, source_var: Any) -> _Tables:
    (n_sensors, n_sources), prior = model.mixing.shape, model.mixture
    whitener = _noise.whitener(model.noise_var, n_sensors)
    white, d = whitener @ model.mixing, n_parts(model.mixing)
    log_scale = d * jnp.log(jnp.diagonal(whitener).real).sum()
    identity = jnp.eye(min(n_sensors, n_sources), dtype=white.dtype)
    if n_sensors < n_sources:
        return _Tables(prior, model.offset, whitener, white, identity[..., None], None, log_scale)
    ridge = identity * jnp.sqrt(_RIDGE / jax.lax.stop_gradient(source_var))[None]
    basis, upper = jnp.linalg.qr(jnp.vstack([white, ridge]))
    basis, root = basis[:n_sensors], solve_triangular(upper, identity)
    inside, noise = adjoint(basis) @ whitener, root @ adjoint(root)
    noise *= 1 + n_sources * jnp.finfo(noise.dtype).eps * identity  # positive despite rounding
    outside = whitener - basis @ inside if n_sensors > n_sources else None
    log_scale -= d * jnp.log(abs(jnp.diagonal(upper))).sum()
    log_scale -= (n_sensors - n_sources) * log_normalizer(white)
    return _Tables(prior, model.offset, root @ inside, None, noise[..., None], outside, log_scale)


def ask(method: str, prior: SourcePrior, data: Any, *blocks: Array) -> Any:
    """A method of the prior, for each sample of a block."""
    return over_time(lambda row, *values: getattr(_given(prior, row), method)(*values))(
        data, *blocks
    )


def _given(prior: SourcePrior, row: Any) -> SourcePrior:
    return prior if row is None else prior.for_sample(row)


def _reduce(tables: _Tables, x: Inexact[Array, "m B"]) -> Inexact[Array, "r B"]:
    y = tables.projection @ (x - tables.offset[:, None])
    return y if tables.centre is None else y + tables.centre


def _settle(
    tables: _Tables, x: Inexact[Array, "m B"], data: Any, n_sweeps: int
) -> per_sample.Sites:
    y = _reduce(tables, x)
    mean, var = (part[:, None] for part in jax.lax.stop_gradient(tables.prior.moments()))
    shape = len(mean), x.shape[1]
    first = per_sample.Sites(
        jnp.broadcast_to(mean, shape).astype(x.dtype), jnp.broadcast_to(var, shape)
    )
    return per_sample.propagate(
        lambda r, tau: ask("tilted_moments", tables.prior, data, r, tau),
        lambda sites: per_sample.cavities(tables.mixing, tables.noise, y, sites),
        first,
        var,
        n_sweeps,
    )


def _cavities(tables: _Tables, x: Inexact[Array, "m B"], sites: per_sample.Sites) -> Cavities:
    centred = x - tables.offset[:, None]
    found = per_sample.cavities(tables.mixing, tables.noise, _reduce(tables, x), sites)
    log_rest = found.log_rest + tables.log_scale
    if tables.outside is not None:
        log_rest -= power(tables.outside @ centred).sum(0) * (n_parts(x) / 2)
    return found._replace(log_rest=log_rest)


def _log_evidence(
    tables: _Tables, x: Inexact[Array, "m B"], data: Any, sites: per_sample.Sites
) -> Float[Array, " B"]:
    r, tau, log_rest = _cavities(tables, x, sites)
    return log_rest + ask("log_marginal", tables.prior, data, r, tau).sum(0)


def _width(model: Model) -> int:
    return 4 * model.mixing.shape[1] ** 2 + len(model.mixing)


@dataclass(frozen=True)
class AnyPrior:
    n_sweeps: int = per_sample.N_SWEEPS
    name = "ep"

    def log_likelihood(self, model: Model, samples: Samples) -> Float[Array, ""]:
        tables = _tabulate(model)

        def block(x: Array, weights: Array, data: Any) -> Array:
            return _log_evidence(tables, x, data, _settle(tables, x, data, self.n_sweeps)) @ weights

        return sum_blocks(block, samples, _width(model), samples.prior_data)

    def scores(self, model: Model, samples: Samples) -> Scores:
        """Settled sites leave the evidence stationary, so its gradient need not follow them."""
        tables, to_model = jax.vjp(_tabulate, model)
        fields, to_prior = flatten(model.mixture)

        def one_sample(row: Any, r: Array, tau: Array) -> tuple[Array, ...]:
            def log_marginal(fields: Array, r: Array, tau: Array) -> Array:
                return _given(to_prior(fields), row).log_marginal(r, tau).sum()

            of_fields, of_r, of_tau = jax.grad(log_marginal, (0, 1, 2))(fields, r, tau)
            return of_fields, power(of_r) / n_parts(r) ** 2, of_tau**2 / n_parts(r)

        def block(x: Array, weights: Array, data: Any) -> tuple:
            sites = _settle(tables, x, data, self.n_sweeps)
            total, gradient = jax.value_and_grad(
                lambda tables: _log_evidence(tables, x, data, sites) @ weights
            )(tables)
            r, tau, _ = jax.lax.stop_gradient(_cavities(tables, x, sites))
            share = ask("tilted_moments", tables.prior, data, r, tau)[1] / tau
            of_fields, *squares = over_time(one_sample)(data, r, tau)
            outer = (of_fields * weights[None]) @ of_fields.T / n_parts(r)
            return weights.sum(), total, gradient, jnp.stack([share, *squares]) @ weights, outer

        sums = sum_blocks(block, samples, _width(model), samples.prior_data)
        count, total, gradient, (share, of_r, of_tau), outer = sums
        site_var = share / jnp.maximum(of_r, share / model.mixture.moments()[1])
        information = Information(site_var, of_tau / count, outer / count)
        return Scores(count, total, to_model(gradient)[0], information)

    def describe(self, model: Model, samples: Samples, wanted: tuple[str, ...]) -> dict[str, Any]:
        """The `wanted` of mean, var and covariance, for each sample."""
        tables = _tabulate(model)

        def block(x: Array, data: Any) -> dict[str, Array]:
            sites = _settle(tables, x, data, self.n_sweeps)
            r, tau, _ = _cavities(tables, x, sites)
            mean, var = ask("tilted_moments", tables.prior, data, r, tau)
            spread = jnp.sqrt(var)
            covariance = spread[:, None] * _correlation(model, sites.var) * spread[None]
            found = {"mean": mean, "var": var, "covariance": covariance}
            return {name: found[name] for name in wanted}

        return map_blocks(block, samples, _width(model), samples.prior_data)

    def quantiles(self, model: Model, samples: Samples, levels: list[Array]) -> list[Array]:
        """(T, n) for each scalar level."""
        tables = _tabulate(model)

        def block(x: Array, data: Any) -> list[Array]:
            r, tau, _ = _cavities(tables, x, _settle(tables, x, data, self.n_sweeps))
            each = (jnp.full_like(tau, level) for level in levels)
            return [ask("tilted_quantile", tables.prior, data, r, tau, level) for level in each]

        return map_blocks(block, samples, _width(model), samples.prior_data)

    def draw(self, model: Model, samples: Samples, normal: Float[Array, "T n"]) -> Array:
        """The sources' marginals, joined by the Gaussian copula of the sites."""
        tables = _tabulate(model)

        def block(x: Array, data: Any, normal: Array) -> Block:
            sites = _settle(tables, x, data, self.n_sweeps)
            r, tau, _ = _cavities(tables, x, sites)
            values, axes = over_time(jnp.linalg.eigh)(_correlation(model, sites.var))
            joined = (axes * (jnp.sqrt(jnp.maximum(values, 0)) * normal)[None]).sum(1)
            if n_parts(x) == 2:
                mean, var = ask("tilted_moments", tables.prior, data, r, tau)
                return mean + jnp.sqrt(var) * joined
            edge = jnp.finfo(tau.dtype).eps
            level = jnp.clip(jax.scipy.special.ndtr(joined), edge, 1 - edge)
            drawn = ask("tilted_quantile", tables.prior, data, r, tau, level)
            return drawn if tables.centre is None else drawn / drawn.sum(0, keepdims=True)

        return map_blocks(block, samples, _width(model), samples.prior_data, normal)


def _correlation(model: Model, site_var: Float[Array, "n B"]) -> Inexact[Array, "n n B"]:
    """Of the sources' errors under the sites."""
    white = _noise.whitener(model.noise_var, len(model.mixing)) @ model.mixing
    if model.mixture._sums_to_one:
        white = jnp.vstack([jnp.full_like(white[0], _EXACT * jnp.linalg.norm(white)), white])
    white = jnp.linalg.qr(white, "r") if len(white) > white.shape[1] else white
    identity = jnp.eye(white.shape[1], dtype=white.dtype)

    def one_sample(var: Float[Array, " n"]) -> Array:
        upper = jnp.linalg.qr(jnp.vstack([white * jnp.sqrt(var)[None], identity]), "r")
        root = solve_triangular(upper, identity)
        root /= jnp.linalg.norm(root, axis=1, keepdims=True)
        return root @ adjoint(root)

    return over_time(one_sample)(site_var)
