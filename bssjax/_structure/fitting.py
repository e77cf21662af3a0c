"""The structure's stages on the host, and what a result keeps of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._model.algebra import cast
from bssjax._model.containers import Model
from bssjax._recording.prepared import Prepared
from bssjax._recording.units import Units
from bssjax._runtime.tracing import row_of
from bssjax._search.outcome import Outcome
from bssjax._search.runner import Run
from bssjax._stages.constraints import Constraints
from bssjax._stages.search import Fitted
from bssjax._stages.uncertainty import near_gaussian
from bssjax._structure.backend import OnHost
from bssjax._structure.denoise import learn_neighbours
from bssjax._structure.findings import Structured, Variation
from bssjax._structure.neighbours import Neighbours
from bssjax._structure.rounds import Limits
from bssjax._structure.stage import Given, fit_structure
from bssjax._structure.stretches import Framed
from bssjax._structure.sweep import hear

N_AXES = {"time": 1, "image": 2}
SINGLE = np.dtype(np.float32)
# The fit's arrays have room for this many numbers, or for a power of four times as many.
_LEAST_NUMBERS = 2**19
# This many samples, with its shape, tell one recording from another.
_N_WITNESSES = 16


@dataclass(frozen=True)
class Structure:
    """`kind` is "time" or "image". With no `neighbours`, no transform explained the data best."""

    kind: str
    neighbours: Neighbours | None
    # Older pickles lack these, and find the class's defaults.
    variation: Variation | None = None
    witness: Float[np.ndarray, " k"] | None = None  # of the recording that was fitted
    kept_plain: bool = False

    def variation_for(self, x: np.ndarray) -> Variation | None:
        """The drift was that of one recording. In any other, the noise has its mean level."""
        if self.variation is None or self.witness is None:
            return self.variation
        mine, seen = self.witness, find_witness(x)
        if mine.shape == seen.shape and np.allclose(mine, seen, 1e-6, 0, equal_nan=True):
            return self.variation
        return replace(self.variation, drift=0 * self.variation.drift)


def find_witness(x: np.ndarray) -> Float[np.ndarray, " k"]:
    places = (np.linspace(0, size - 1, _N_WITNESSES).astype(int) for size in x.shape[:-1])
    return np.concatenate([x.shape, x[*places].ravel()], dtype=float)


def live_channels(model: Model) -> Model:
    live, noise_var = model.mixing.any(1), model.noise_var
    noise_var = noise_var[np.ix_(*[live] * noise_var.ndim)]
    return Model(model.mixing[live], model.mixture, np.asarray(noise_var), model.offset[live])


def start_plainly(
    search: Callable[[Prepared, Constraints], Outcome],
    data: Prepared,
    framed: Framed,
    constraints: Constraints,
    seed: int,
) -> Outcome:
    """The fit that plain `separate` makes. Only the coefficients, being sparser than the samples,
    show more sources than channels, or count Gaussian ones."""
    if constraints.n_sources != "auto" and constraints.n_sources <= len(data.units.reduce):
        return search(data, constraints)
    first = search(framed.coefficients(data, seed), constraints)
    n_channels, n_sources = first.best.model.mixing.shape
    if n_sources > n_channels:
        return first
    return search(data, constraints._replace(n_sources=n_sources))._replace(evidence=first.evidence)


def refit(
    plain: Outcome, units: Units, framed: Framed, is_given: bool, device: Any
) -> tuple[Outcome, Structured]:
    """The plain outcome with the structured fit in its place. `is_given` says that the user gave
    the noise."""
    search, model = plain.search, cast(plain.best.model, np.dtype(float))
    ordered, length = framed
    fixed = is_given or search.noise == "none"
    given = Given(
        model.noise_var if fixed else units.channels.noise_pattern,
        "fixed" if fixed else "equal" if units.channels.n_left_out else search.noise,
        search.prior,
        bool(units.live.sum() == len(units.reduce) and units.channel_noise is None),
    )
    capacity = 2 ** int(np.log2(_LEAST_NUMBERS / len(model.mixing)))
    while capacity < ordered.missing.size:
        capacity *= 4
    backend, limits = OnHost(device, ordered.signals.dtype, capacity), Limits(search.max_iter)
    near = near_gaussian(search, model)
    start = plain.best._replace(model=model), plain.uncertainty, near
    found = fit_structure(*start, ordered, length, given, limits, backend)
    history = row_of(found.best.history, slice(max(found.best.n_iter, 1)))
    best = found.best._replace(history=history, count=int(found.best.count))
    return plain._replace(best=best, uncertainty=found.uncertainty, alike=found.unresolved), found


def as_run(best: Fitted, units: Units) -> Run:
    objective, step_size = map(np.asarray, (best.history.objective, best.history.step_size))
    each = objective / best.count - units.log_volume
    return Run("the coefficients in order", best.count, each, step_size)


def learn_structure(
    kind: str,
    found: Structured,
    model: Model,
    data: Prepared,
    framed: Framed,
    extent: tuple[int, ...],
    device: Any,
) -> Structure:
    """For the `model` in the user's units."""
    units, ordered, x = data.units, framed.ordered, data.x.reshape(*extent, -1)
    (projection, heard), live = hear(live_channels(model)), model.mixing.any(1)[units.live]
    single, ordered = found._replace(colour=found.colour.astype(SINGLE)), cast(ordered, SINGLE)
    projection, backend = projection @ units.expand[live], OnHost(device, SINGLE)
    gains = (found.variation.gains @ units.reduce)[live]
    variation = cast(replace(found.variation, gains=gains), np.dtype(float))
    neighbours = learn_neighbours(single, model.mixture, projection, heard, ordered, backend)
    return Structure(kind, neighbours, variation, find_witness(x), bool(found.kept_plain))
