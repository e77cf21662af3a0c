"""What `convolutive.separate` returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bssjax._model.checks import working_dtype
from bssjax._separate.archive import PathLike
from bssjax._separate.result import check_new_file
from bssjax.convolutive._checks import check_sound
from bssjax.convolutive._fit import History
from bssjax.convolutive._pieces import collect, filter_pieces
from bssjax.convolutive._room import Room


@dataclass(frozen=True, eq=False, repr=False)
class Separation:
    """The sources of a recording from a room: x = images.sum(2) + noise.

    Attributes:
        images: (T, m, n), each source as it arrives at each microphone, in the units of x.
        model: The fitted `Room`. Its variances are those of the part that was fitted.
        sample_rate: In hertz.
        history: That of the fit at the chosen frame.
        inconsistency: For each frame length tried, the part of the images' spectra that belongs
            to no signal, in dB of the recording. The frame is doubled while this falls.
    """

    images: Float[np.ndarray, "T m n"]
    model: Room
    sample_rate: float
    history: History
    inconsistency: dict[int, float]
    _x: Any = field(default=None, kw_only=True)

    @property
    def sources(self) -> Float[np.ndarray, "T n"]:
        """(T, n): the images at the first microphone."""
        return self.images[:, 0]

    @cached_property
    def noise(self) -> Float[np.ndarray, "T m"]:
        """(T, m): all of x that is in no image, any offset too. It is computed on first use."""
        if self._x is None:
            raise ValueError("this result holds only a model: apply it to a recording")
        return (np.asarray(self._x[:]) - self.images.sum(2)).astype(self.images.dtype)

    @property
    def frame(self) -> int:
        """The chosen frame length, in samples."""
        return 2 * (len(self.model.basis) - 1)

    def apply(
        self, x: Any, *, progress: bool | None = None, out: PathLike | None = None
    ) -> "Separation":
        """Separate a new recording x (T, m) of the same scene, with the sources in the same order.

        Microphones and talkers must be where they were, and the sample rate and the gain the same.
        `progress` and `out` are as in `separate`.
        """
        _, n, m, _ = self.model.spatial.shape
        x = check_sound(x)
        if x.shape[1] != m:
            raise ValueError(f"the model is of {m} microphones, and x has {x.shape[1]}")
        check_new_file(out)
        dtype = working_dtype(x)
        pieces = filter_pieces(self.model, x, self.sample_rate, dtype, progress)
        images, _ = collect(pieces, (*x.shape, n), dtype, out, sort=False)
        return with_recording(self, x, images, out)

    def __repr__(self) -> str:
        length, m, n = self.images.shape
        return (
            f"convolutive.Separation({n} sources, {m} microphones, "
            f"{length / self.sample_rate:.1f} s at {self.sample_rate:g} Hz, frames of {self.frame})"
        )


def with_recording(
    result: Separation, x: Any, images: np.ndarray, out: PathLike | None
) -> Separation:
    # A copy, since the user may change x before the noise is first used.
    copied = out is None and type(x) is np.ndarray
    return replace(result, images=images, _x=x.copy() if copied else x)


def reordered(result: Separation, order: Int[np.ndarray, " n"]) -> Separation:
    """With the model's sources in this order."""
    room = result.model
    room = replace(room, spatial=room.spatial[:, order], variances=room.variances[..., order])
    return replace(result, model=room)
