"""The plots' arguments: arrays checked, names filled in, and axes made."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Num, Shaped
from matplotlib.figure import Figure

# Otherwise a name with two dollar signs would be typeset as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_TICKS = 32


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot  # only now, since a caller's own axes need no window system

    return pyplot.figure(figsize=(width, height), layout="constrained")


def panels(axes: Any, count: int, width: float, height: float) -> Shaped[np.ndarray, " n"]:
    """The `axes` given, or a grid of new ones of this size."""
    if axes is None:
        across = min(count, max(4, math.ceil(math.sqrt(count))))
        down = math.ceil(count / across)
        figure = new_figure(width * across, height * down)
        axes = [figure.add_subplot(down, across, j + 1) for j in range(count)]
    return several(axes, count)


def several(axes: Any, count: int) -> Shaped[np.ndarray, " n"]:
    axes = np.ravel(axes)
    if len(axes) != count:
        raise ValueError(f"{count} signals need {count} axes, not {len(axes)}")
    return axes


def names_for(names: Sequence[str] | None, count: int, noun: str) -> list[str]:
    if names is not None and len(names) != count:
        raise ValueError(f"there are {len(names)} names for {count} {noun}s")
    return [f"{noun} {j}" for j in range(count)] if names is None else list(map(str, names))


def as_matrix(
    value: Any, name: str, length: int | None = None, width: int | None = None
) -> Num[np.ndarray, "rows columns"]:
    array = np.asarray(value)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size:
        raise ValueError(f"{name} must be a matrix that is not empty, but has shape {array.shape}")
    if (wanted := (length or len(array), width or array.shape[1])) != array.shape:
        raise ValueError(f"{name} has shape {array.shape}, not {wanted}")
    return array


def as_signals(value: Any, name: str) -> Num[np.ndarray, "T n"]:
    """Samples in rows, from a picture (H, W, n) too."""
    array = as_matrix(by_sample(value), name)
    # Transposed signals would get a panel for every sample, and take minutes to draw.
    if array.shape[1] > max(len(array), MOST_TICKS):
        raise ValueError(f"{name} has shape {array.shape}: transpose it, samples go in rows")
    return array


def by_sample(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.ndim != 3 or not array.size:
        return array
    if array.shape[2] > max(min(array.shape[:2]), MOST_TICKS):
        raise ValueError(f"a picture is (H, W, n), not {array.shape}: move its channels last")
    return array.reshape(-1, array.shape[2])


def parts(values: np.ndarray) -> list[np.ndarray]:
    return [values.real, values.imag] if np.iscomplexobj(values) else [values]
