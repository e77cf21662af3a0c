"""A result in the library's saved file."""

import zipfile
from contextlib import suppress
from typing import Any

import numpy as np

from bssjax._separate.archive import PathLike, read_archive, write_archive
from bssjax._separate.saved import _checking, _take
from bssjax.convolutive._checks import check_rate
from bssjax.convolutive._fit import History
from bssjax.convolutive._result import Separation
from bssjax.convolutive._room import Room


def holds_room(path: PathLike) -> bool:
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # the reader names any fault
        return "room.basis.npy" in archive.namelist()
    return False


def write_room(path: PathLike, result: Separation) -> None:
    arrays: dict[str, Any] = {f"room.{name}": one for name, one in vars(result.model).items()}
    arrays |= {f"history.{name}": one for name, one in vars(result.history).items()}
    arrays |= {
        "result.sample_rate": result.sample_rate,
        "inconsistency.frames": list(result.inconsistency),
        "inconsistency.decibels": list(result.inconsistency.values()),
        "samples.images": result.images,
    }
    if result._x is not None:
        arrays["samples.x"] = result._x[:]
    write_archive(path, arrays)


def read_room(path: PathLike) -> Separation:
    arrays = read_archive(path)

    def rows(name: str, shape: tuple[int, ...] = (), kinds: str = "f") -> Any:
        return _take(arrays, name, (len(arrays[name]), *shape), kinds)

    with _checking(path):
        n_bins, n, m, _ = arrays["room.spatial"].shape
        _, n_frames, _ = arrays["room.variances"].shape
        room = Room(
            _take(arrays, "room.basis", (n_bins, m, m), "c"),
            _take(arrays, "room.spatial", (n_bins, n, m, m), "c"),
            _take(arrays, "room.noise", (n_bins, m, m), "c"),
            _take(arrays, "room.variances", (n_bins, n_frames, n)),
        )
        if not all(np.isfinite(one).all() for one in vars(room).values()):
            raise ValueError("its model is not finite")
        images = rows("samples.images", (m, n))
        frames, decibels = rows("inconsistency.frames", kinds="i"), rows("inconsistency.decibels")
        return Separation(
            images,
            room,
            check_rate(arrays["result.sample_rate"]),
            History(rows("history.objective"), rows("history.step_size")),
            dict(zip(frames.tolist(), decibels.tolist(), strict=True)),
            _x=_take(arrays, "samples.x", images.shape[:2], "iuf")
            if "samples.x" in arrays
            else None,
        )
