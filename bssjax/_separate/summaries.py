"""Each sample's posterior mean, variance, labels or interval, by programs of a few fixed shapes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._inference import per_sample
from bssjax._inference.engines import count_labels
from bssjax._inference.exact import Exact
from bssjax._inference.labels import enumerate_labels, indicators
from bssjax._inference.per_sample import Cavities
from bssjax._inference.queries import describe
from bssjax._inference.samples import Samples, map_blocks
from bssjax._model.algebra import adjoint, cast, power, real_dtype
from bssjax._model.blurred import mixture_quantile as quantile
from bssjax._model.containers import Mixture, Model, rescale, source_moments
from bssjax._recording.prepared import round_up
from bssjax._runtime import programs
from bssjax._search.reduced import in_pieces, load_cavities, noise_whitener, piece, with_room
from bssjax._stages.mixtures import pad

# The samples that sweep together on the host hold about this many numbers.
_BATCH_NUMBERS = 2**19


class Question(NamedTuple):
    """`field` is "mean", "var", "labels" or "interval"; the last is of probability `mass`.
    `added` is a variance for each sample and source beyond the posterior's."""

    field: str
    mass: float = 0.0
    added: Float[np.ndarray, "T n"] | None = None
    short: bool = False  # whether the whole recording is

    def of(self, rows: np.ndarray) -> "Question":
        return self if self.added is None else self._replace(added=self.added[rows])


def _interval(mass: Array, added: Array, weights: Array, means: Array, variances: Array) -> Array:
    levels = [jnp.full((1, 1), (1 + side * mass) / 2) for side in (-1, 1)]
    return jnp.stack([quantile(at, weights, means, variances + added[None]) for at in levels], 1)


def _summarize(given: tuple[Mixture, Array], samples: Samples, *others: Array, field: str) -> Array:
    mixture, mass = given

    def block(r: Array, tau: Array, shift: Array, added: Array) -> Array:
        law = [part.mT for part in per_sample.components(mixture, Cavities(r.T, tau.T, shift.T))]
        if field == "interval":
            return _interval(mass, added, *law)
        if field == "labels":
            return law[0].argmax(0).astype(jnp.int32)
        return per_sample.moments(*law)[1] + added

    return map_blocks(block, samples, 0, *others)


def _enumerate(
    given: tuple[Model, Array], samples: Samples, added: Array, field: str, engine: Exact
) -> Array:
    model, mass = given
    if field != "interval":
        found = describe(model, samples, engine, (field,))[field]
        return found + added if field == "var" else found
    labels, _ = enumerate_labels(model.mixture.weights, engine.n_labels)
    members = indicators(labels, model.mixture.weights.shape[1]).astype(mass.dtype)

    def by_own_label(weights: Array, means: Array, variances: Array) -> tuple[Array, ...]:
        """A Gaussian for each of a source's own labels: q to search through instead of K."""
        totals = jnp.einsum("knq,kb->qnb", members, weights[:, 0]) + 1e-30
        centres = jnp.einsum("knq,knb->qnb", members, weights * means) / totals
        spread = variances + power(means - jnp.einsum("knq,qnb->knb", members, centres))
        widths = jnp.einsum("knq,knb->qnb", members, weights * spread) / totals
        return tuple(part.reshape(-1, part.shape[-1]) for part in (totals, centres, widths))

    def block(_: Array, added: Array, *flat: Array) -> Array:
        return _interval(mass, added, *(part.reshape(-1, *added.shape) for part in flat))

    return map_blocks(block, samples, 0, added, *engine.marginals(model, samples, by_own_label))


@programs.on_one_model
def _enumerate_few(*arrays: Any, **static: Any) -> Array:
    """The same, for too few samples to repay the compiler's effort."""
    return _enumerate(*arrays, **static)


@programs.on_every_pass
def _enumerate_many(*arrays: Any, **static: Any) -> Array:
    return _enumerate(*arrays, **static)


def _added(question: Question, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(0.0, shape) if question.added is None else question.added


def by_enumeration(
    question: Question, model: Model, y: np.ndarray, device: Any, dtype: np.dtype
) -> np.ndarray:
    n_sources, n_labels = model.mixing.shape[1], count_labels(model.mixture)
    roomy = question.short and n_sources > 3  # so that one program serves all mixtures
    engine = Exact(round_up(n_labels, 256 if roomy else min(4**n_sources * 4, 64)))
    given = cast((model.replace(mixture=with_room(model.mixture)), question.mass), dtype)
    like = piece(
        device, engine.n_labels * (1 if question.field == "mean" else n_sources), y.shape[1], dtype
    )
    other = jax.ShapeDtypeStruct((like.x.shape[0], n_sources), real_dtype(dtype))
    function = _enumerate_few if question.field == "mean" else _enumerate
    function = function if question.short else _enumerate_many
    program = programs.load(
        device, function, given, like, other, field=question.field, engine=engine
    )
    return in_pieces(program, like, given, y, _added(question, (len(y), n_sources)))


def by_propagation(
    question: Question, model: Model, y: np.ndarray, device: Any, dtype: np.dtype
) -> np.ndarray:
    core = cast(model.replace(mixture=with_room(model.mixture)), dtype)
    r, mean, unsettled, tau = load_cavities(device, core)(core, y)
    redone = _own_cavities(model, y[unsettled]) if unsettled.any() else None
    if question.field == "mean":
        if redone is not None:
            mean[unsettled] = _mean(model.mixture, redone)
        return mean
    found = Cavities(r, np.tile(tau, (len(r), 1)), np.zeros_like(r))
    for whole, part in zip(found, redone or (), strict=False):
        whole[unsettled] = part
    return _from_cavities(question, model.mixture, found, device, dtype)


def with_gaps(
    question: Question, model: Model, rows: np.ndarray, device: Any, dtype: np.dtype
) -> np.ndarray:
    """For rows of the user's channels, each with NaN in places of its own."""
    found = _own_cavities(model, rows)
    if question.field == "mean":
        return _mean(model.mixture, found)
    return _from_cavities(question, model.mixture, found, device, dtype)


def unheard_var(model: Model, rows: np.ndarray) -> Float[np.ndarray, "T n"]:
    """What the NaN of each row add to the sources' variance, were they Gaussian and independent."""
    mean, var = source_moments(model.mixture)
    unit, live = rescale(model, mean, np.sqrt(var)), model.mixing.any(1)
    patterns, which = np.unique(np.isnan(rows), return_inverse=True, axis=0)
    examples = np.where(np.vstack([patterns, 0 * patterns[:1]]), np.nan, 0)
    size = max(_BATCH_NUMBERS // max(len(mean) ** 2, len(live)), 1)
    grams = (_hear(unit, live, examples[at : at + size])[0] for at in range(0, len(examples), size))
    known = np.concatenate([np.diagonal(gram, 0, 1, 2) for gram in grams])
    return var * np.maximum(known[-1] - known[which.ravel()], 0)


def _mean(mixture: Mixture, found: Cavities) -> np.ndarray:
    return per_sample.moments(*per_sample.components(mixture, found))[0]


def _from_cavities(
    question: Question, mixture: Mixture, found: Cavities, device: Any, dtype: np.dtype
) -> np.ndarray:
    given = cast((with_room(mixture), question.mass), dtype)
    like = piece(device, given[0].weights.size, found.r.shape[1], dtype)
    real = jax.ShapeDtypeStruct(like.x.shape, real_dtype(dtype))
    program = programs.load(
        device, _summarize, given, like, real, like.x, real, field=question.field
    )
    return in_pieces(program, like, given, *found, _added(question, found.r.shape))


def _own_cavities(model: Model, rows: np.ndarray) -> Cavities:
    """By `per_sample`, in float64."""
    mean, var = source_moments(model.mixture)
    unit, live = rescale(model, mean, np.sqrt(var)), model.mixing.any(1)
    if not np.isnan(rows.sum()):
        live = np.ones_like(live)
    mixture = pad(unit.mixture, int((unit.mixture.weights > 0).sum(1).max()))
    size = max(_BATCH_NUMBERS // max(len(mean) ** 2, len(live)), 1)
    batches = [
        per_sample.settle(mixture, *_hear(unit, live, rows[start : start + size]))
        for start in range(0, len(rows), size)
    ]
    r, tau, shift = map(np.concatenate, zip(*batches, strict=True))
    return Cavities(mean + np.sqrt(var) * r, var * tau, np.sqrt(var) * shift)


def _hear(unit: Model, live: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The G and h of `per_sample`, from each row's channels that are present."""
    whiten = noise_whitener(unit, live)
    white, centred = whiten(unit.mixing[live]), (rows - unit.offset)[:, live]
    missing, identity = np.isnan(centred), np.eye(white.shape[1])
    centred = np.where(missing, 0, centred)
    weighted = whiten(white, True)  # inv(R) A
    precision, heard = (adjoint(white) @ white)[None], centred @ weighted.conj()
    if missing.any() and unit.noise_var.ndim < 2:
        outer = (white.conj()[:, :, None] * white[:, None]).reshape(len(white), -1)
        precision = (~missing @ outer).reshape(-1, *identity.shape)
    elif missing.any():  # each missing value is set to what the noise of the others suggests
        inverse = whiten(whiten(np.eye(len(white))), True)
        places = np.argsort(~missing, 1, kind="stable")[:, : missing.sum(1).max()]
        real = np.take_along_axis(missing, places, 1)
        among = inverse[places[..., None], places[:, None]] * (real[..., None] & real[:, None])
        among += ~real[..., None] * np.eye(places.shape[1])
        lost = weighted[places] * real[..., None]
        shares = np.linalg.solve(among, lost)
        precision = precision - adjoint(lost) @ shares
        heard -= (np.take_along_axis(centred @ inverse.T, places, 1)[:, None] @ shares.conj())[:, 0]
    # Noise under 1e-10 of the signal would leave nothing of the prior in float64.
    shrink = np.minimum(1, 1e10 / (np.trace(precision, axis1=1, axis2=2).real + 1))
    covariance = np.linalg.inv(identity + shrink[:, None, None] * precision)
    return identity - covariance, (covariance @ (shrink[:, None] * heard)[..., None])[..., 0]
