"""A cube (H, W, bands) in an NPY file, which non-negative sources take as a picture."""

from pathlib import Path

import numpy as np

from bssjax.io import Recording
from bssjax.io._recording import Layout


def read_cube(files: list[Path], reading: dict[str, object]) -> Recording | None:
    """None if the files are anything else, which `read` then judges."""
    if len(files) > 1 or files[0].suffix.lower() != ".npy":
        return None
    try:
        cube = np.lib.format.open_memmap(files[0], mode="r")
    except (OSError, ValueError):
        return None
    if cube.ndim != 3 or min(cube.shape) < 2 or cube.dtype.kind not in "fiub":
        return None
    if reading:
        raise ValueError(f"--{next(iter(reading)).replace('_', '-')} does not apply to a cube.")
    height, width, n_bands = cube.shape
    names = tuple(map(str, range(n_bands)))
    return Recording(
        cube.reshape(-1, n_bands),
        names,
        notes=(f"Read a picture of {height} x {width} pixels in {n_bands} bands.",),
        image_shape=(height, width),
        _layout=Layout(names=names, channels=tuple(range(n_bands))),
    )
