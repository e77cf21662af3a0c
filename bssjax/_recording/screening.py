"""A first look at a recording: is it usable, and which channels and samples are not."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

# Beyond the first number, time and memory must be linear in the channels.
MOST_CHANNELS, MOST_REDUCED_CHANNELS = 512, 10_000
MOST_SOURCES = 256
_CHUNK_NUMBERS = 2**20

Raw = Shaped[np.ndarray, "T m"]


class SeparationWarning(UserWarning):
    """`separate` gave a result, but there is something to know about it."""


class Named(NamedTuple):
    """A recording with the names that messages should use for its channels."""

    x: Any
    names: Sequence[Any] | None


def warn(message: str) -> None:
    """Warn at the first line of the call stack that is outside this package."""
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SeparationWarning, stacklevel=level)


def as_recording(x: Any) -> tuple[Raw, Sequence[Any]]:
    """x as a (T, m) array, not copied if it is one, and a name for each channel."""
    x, columns = x if isinstance(x, Named) else (x, getattr(x, "columns", None))
    if hasattr(x, "toarray"):
        raise TypeError("x is a sparse matrix: pass x.toarray()")
    if np.ma.isMaskedArray(x) and x.dtype.kind in "biufc":
        x = np.ma.filled(x.astype(np.result_type(x.dtype, np.float32)), np.nan)
    try:
        array = x if isinstance(x, np.memmap) else np.asarray(x)
    except ValueError as error:
        raise ValueError("the rows of x differ in length") from error
    if array.dtype.kind == "O":
        array = _from_objects(x, array)
    if array.dtype.kind not in "biufc":
        what = "text" if array.dtype.kind in "SUT" else f"{array.dtype} values"
        raise TypeError(f"x holds {what}, not numbers (bssjax.io.read reads files)")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise ValueError(f"x must be (samples, channels), not {array.shape}")
    if array.size == 0:
        raise ValueError(f"x is empty: its shape is {array.shape}")
    if columns is None:
        return array, range(array.shape[1])
    return array, [repr(label) if isinstance(label, str) else label for label in columns]


def as_ordered(x: Any, structure: str | None) -> tuple[Raw, Sequence[Any], tuple[int, ...]]:
    """`as_recording`, and how the samples are laid out: (T,), or (H, W) for a picture."""
    values, names = x if isinstance(x, Named) else (x, None)
    if structure != "image":
        if getattr(values, "ndim", 2) == 3:
            raise ValueError(
                f"x must be (samples, channels), not {values.shape}; for a picture (H, W, "
                'channels), pass structure="image"'
            )
        rows, names = as_recording(x)
        return rows, names, rows.shape[:1]
    picture = np.asanyarray(values)
    if picture.ndim != 3 or not picture.size:
        raise ValueError(f'with structure="image", x must be (H, W, channels), not {picture.shape}')
    return *as_recording(Named(picture.reshape(-1, picture.shape[2]), names)), picture.shape[:2]


def _from_objects(x: Any, array: np.ndarray) -> np.ndarray:
    if hasattr(x, "isna"):
        array = np.where(np.asarray(x.isna()), np.nan, array)
    try:
        numbers = array.astype(complex)
        return numbers if numbers.imag.any() else numbers.real.copy()
    except (TypeError, ValueError) as error:
        raise TypeError(f"x holds text or other values that are not numbers: {error}") from None


def check_size(shape: tuple[int, ...], n_sources: int | None) -> None:
    """`n_sources` is None unless the recording may be reduced to that many dimensions."""
    n_samples, n_channels = shape
    few = n_sources is not None and 2 * n_sources < n_channels <= MOST_REDUCED_CHANNELS
    if n_samples <= n_channels and not (few and 4 * (n_sources or 0) <= n_samples):
        raise ValueError(
            f"x has too few samples: {n_samples} sample(s) of {n_channels} channel(s). Samples go "
            "in rows; if yours are in columns, transpose it (x.T). If they are not, ask for far "
            "fewer sources than samples"
        )
    if n_channels > MOST_CHANNELS and not few:
        raise ValueError(
            f"x has {n_channels} channels, and the limit is {MOST_CHANNELS}; it is "
            f"{MOST_REDUCED_CHANNELS} for n_sources under half of them, with real data, no prior "
            "on A and no full noise covariance"
        )


def chunk_rows(n_channels: int) -> int:
    return 2 ** max(int(np.log2(_CHUNK_NUMBERS / n_channels)), 0)


def chunks(x: Raw) -> Iterator[slice]:
    size = chunk_rows(x.shape[1])
    return (slice(start, start + size) for start in range(0, len(x), size))


def channel_ranges(
    x: Raw, screen: Callable[[Raw], Raw] = np.asarray
) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """Each channel's least and greatest value after `screen`, NaN if it has none. Infinity is an
    error."""
    if x.dtype.kind == "c":
        real = np.array(channel_ranges(x.real, screen))
        imaginary = np.array(channel_ranges(x.imag))
        return real[0] + 1j * imaginary[0], real[1] + 1j * imaginary[1]
    least = most = np.full(x.shape[1], np.nan)
    for rows in chunks(x):
        # NumPy reduces slowly across short rows.
        block = screen(x[rows]).T
        block = np.ascontiguousarray(block) if x.shape[1] < 32 else block
        least = np.fmin(least, np.fmin.reduce(block, 1))
        most = np.fmax(most, np.fmax.reduce(block, 1))
        if np.isinf([least, most]).any():
            row, column = np.argwhere(np.isinf(block.T))[0]
            raise ValueError(
                f"x[{rows.start + row}, {column}] is infinite: use NaN for a missing value"
            )
    return least, most


def name_channels(names: Sequence[Any], chosen: Bool[np.ndarray, " m"]) -> str:
    listed = [str(names[index]) for index in np.flatnonzero(chosen).tolist()]
    return f"channel{'s' * (len(listed) > 1)} {', '.join(listed)}"


def live_channels(
    least: np.ndarray, most: np.ndarray, names: Sequence[Any]
) -> Bool[np.ndarray, " m"]:
    empty = np.isnan(least)
    flat = abs(most - least) <= 8 * np.spacing(abs(most))
    if (empty | flat).all():
        raise ValueError("every channel of x is flat or all NaN: there is nothing to separate")
    causes = [
        f"{name_channels(names, dead)} {'is' if dead.sum() == 1 else 'are'} {cause}"
        for cause, dead in (("flat", flat), ("all NaN", empty))
        if dead.any()
    ]
    if causes:
        verb = "was" if (empty | flat).sum() == 1 else "were"
        warn(f"{' and '.join(causes)}, and {verb} set aside")
    return ~(empty | flat)


def subsample(x: Raw, size: int, rng: np.random.Generator) -> Raw:
    """At most `size` rows from all over the recording, in random order."""
    if len(x) > size:
        edges = np.linspace(0, len(x), size + 1).astype(np.int64)
        x = x[rng.integers(edges[:-1], edges[1:])]
    return np.take(x, rng.permutation(len(x)), axis=0)
