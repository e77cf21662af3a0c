"""`save` and `load`."""

from pathlib import Path

from bssjax import convolutive
from bssjax._model.containers import Model
from bssjax._separate.archive import PathLike
from bssjax._separate.result import Separation
from bssjax._separate.saved import read_saved, write_saved
from bssjax.convolutive._saved import holds_room, read_room, write_room
from bssjax.io._messages import check_free

Saved = Model | Separation | convolutive.Separation


def save(path: PathLike, model_or_separation: Saved, /, *, overwrite: bool = False) -> None:
    """Save a `Model` or a `Separation` to one file, a NumPy .npz archive whatever its name.

    The file appears whole or not at all. A `Separation` is saved with its per-sample arrays
    (T, n), which are computed now if they have not been, but without its recording. That of a room
    keeps its images and its recording, which gives the noise.
    """
    path, value = Path(path).expanduser(), model_or_separation
    if not isinstance(value, Saved):
        hint = ": save its .model" if hasattr(value, "model") else ""
        raise TypeError(f"save takes a Model or a Separation, not {type(value).__name__}{hint}")
    check_free(path, overwrite)
    if isinstance(value, convolutive.Separation):
        write_room(path, value)
    else:
        write_saved(path, value)


def load(path: PathLike) -> Saved:
    """What `save` saved, with NumPy arrays. A checkpoint of `separate` gives its latest `Model`.

    Raises:
        ValueError: The file is damaged, not from bssjax, or in a newer format.
    """
    path = Path(path).expanduser()
    return read_room(path) if holds_room(path) else read_saved(path)
