"""A fitted room's filter on a recording of any length, and the file or array that it fills."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np
from jaxtyping import Float, Int

from bssjax._model.algebra import cast
from bssjax._runtime.atomic import atomic_path
from bssjax._runtime.programs import default_device, load
from bssjax._runtime.progress import progress_bar
from bssjax._separate.archive import PathLike
from bssjax.convolutive._learn import check_status
from bssjax.convolutive._room import Room
from bssjax.convolutive._sound import read_rows
from bssjax.convolutive._stages import filter_piece
from bssjax.convolutive._transform import istft, stft

Images = Float[np.ndarray, "S m n"]

# In frames: a piece, and its margin on each side, which only gives the variances their neighbours.
_PIECE, _MARGIN = 28, 2
_ROWS = 2**16


def filter_pieces(
    room: Room, x: Any, sample_rate: float, dtype: np.dtype, progress: bool | None
) -> Iterator[Images]:
    """The images of one piece after another. The spatial covariances stay as they were fitted, so
    each source stays in its output."""
    frame, scale, length = 2 * (len(room.basis) - 1), abs(room.basis).max(), x.shape[0]
    room = cast(replace(room, basis=room.basis / scale, variances=room.variances[:, :0]), dtype)
    size, margin = _PIECE * frame, _MARGIN * frame
    seconds = {"total": length, "unit_scale": 1 / sample_rate}
    layout = "{l_bar}{bar}| {n:.0f}/{total:.0f} s [{elapsed}<{remaining}]"
    with progress_bar(progress, desc="filter", bar_format=layout, **seconds) as bar:
        for start in range(0, length, size):
            rows = read_rows(x, start - margin, start + size + margin) / scale
            spectra = stft(rows.astype(dtype), frame)
            program = load(default_device(), filter_piece, room, spectra)
            images, status = jax.device_get(program(room, spectra))
            check_status(status)
            kept = min(size, length - start)
            yield istft(images, len(rows))[margin : margin + kept] * dtype.type(scale)
            bar.update(kept)


def collect(
    pieces: Iterable[Images],
    shape: tuple[int, ...],
    dtype: np.dtype,
    out: PathLike | None,
    sort: bool,
) -> tuple[Images, Int[np.ndarray, " n"]]:
    """The pieces as one array, mapped from the file `out` if there is one, and the order of its
    sources. With `sort`, that is the order of power."""
    energy = np.zeros(shape[2])

    def order() -> np.ndarray:
        return np.argsort(-energy * sort, kind="stable")

    if out is None:
        images, start = np.empty(shape, dtype), 0
        for piece in pieces:
            images[start : start + len(piece)], start = piece, start + len(piece)
            energy += energies(piece)
        for start in range(0, len(images), _ROWS):
            images[start : start + _ROWS] = images[start : start + _ROWS, :, order()]
        return images, order()

    # Written and not mapped, since a map's pages would count as this process's memory.
    with atomic_path(Path(out)) as temporary, open(temporary, "w+b") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()
        for piece in pieces:
            file.write(piece.tobytes())
            energy += energies(piece)
        if (np.diff(order()) < 0).any():
            file.seek(start)
            _reorder(file, dtype, order())
    return np.load(out, mmap_mode="r"), order()


def energies(images: Images) -> Float[np.ndarray, " n"]:
    return np.einsum("tmn,tmn->n", images, images, dtype=float)


def _reorder(file: BinaryIO, dtype: np.dtype, order: np.ndarray) -> None:
    while block := file.read(_ROWS * len(order) * dtype.itemsize):
        file.seek(-len(block), os.SEEK_CUR)
        file.write(np.frombuffer(block, dtype).reshape(-1, len(order))[:, order].tobytes())
