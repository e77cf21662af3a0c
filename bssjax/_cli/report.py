"""What `bssjax separate` says of a result."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from bssjax._separate.bounds import has_bounds
from bssjax._separate.result import Separation, describe_noise, describe_structure
from bssjax.convolutive._delays import is_delayed
from bssjax.io import Recording
from bssjax.io._messages import count, listing, percent

_STRETCH = 2**16
_STRONG = 0.5


def describe(result: Separation, recording: Recording, fitted: bool) -> Iterator[str]:
    shares = result.variance_share
    summary = f"{count(len(shares), 'source')}, with {shares.sum():.1%} of the variance"
    if result.evidence:
        yield f"Compared the evidence for {listing(result.evidence)} sources."
    # The remark ends with "of it", which is the variance.
    noise = f"; {remark}" if (remark := describe_noise(result)) else ""
    if fitted:
        yield f"Found {summary}{noise}."
    else:
        yield f"Applied a model of {summary} that it was fitted to{noise}."
    yield f"Their shares, from source 0: {listing(map(percent, shares))}."
    if result._structure is not None:
        yield f"Structure: {describe_structure(result._structure)}."
    if has_bounds(result.model):
        whole = result.model.mixture._sums_to_one
        yield "No source is negative, and " + ("they sum to 1." if whole else "each has mean 1.")
    elif recording.kind == "audio" and is_delayed(recording.data):
        yield (
            "The channels are delayed against each other, as microphones in a room are, and this "
            "model has no delays. --convolutive separates such sound."
        )
    elif (
        result._structure is None
        and fitted
        and np.isrealobj(result.sources)
        and _likeness(result.sources) > _STRONG
    ):
        what, kind = ("pixels", "image") if recording.image_shape else ("rows", "time")
        yield (
            f"Neighbouring {what} are strongly correlated, and were taken as independent. "
            f"--structure {kind} uses their order to separate and to remove noise."
        )


def _likeness(sources: Float[np.ndarray, "T n"]) -> float:
    """The greatest correlation of a source with its next few samples, beyond what chance gives."""
    # From the middle, since many recordings begin in silence.
    start = max(len(sources) - _STRETCH, 0) // 2
    part = np.asarray(sources[start : start + _STRETCH], float)
    part = part - part.mean(0)
    # A tone at a quarter of the sample rate shows only at the second lag.
    lagged = np.array([np.einsum("tn,tn->n", part[lag:], part[:-lag]) for lag in (1, 2)])
    energy = np.einsum("tn,tn->n", part, part)
    return float((abs(lagged) / np.where(energy, energy, 1)).max() - 3 / np.sqrt(len(part)))
