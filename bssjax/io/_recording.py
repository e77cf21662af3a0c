"""What a file holds, before and after its channels are chosen."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from jaxtyping import Num, Shaped

Kind = Literal["table", "audio", "array", "matlab", "eeg", "wfdb", "image"]

# Above this float64 skips whole numbers, and timestamps in nanoseconds are above it.
LARGEST_EXACT = 2**53


def rounds(values: np.ndarray) -> bool:
    """Whether these are integers that float64 may not hold."""
    if values.dtype.kind not in "iu" or values.dtype.itemsize < 8:
        return False
    return max(int(values.max()), -int(values.min())) > LARGEST_EXACT


@dataclass(frozen=True)
class Layout:
    """How a recording was stored, so that results can be stored alike."""

    delimiter: str = ","
    decimal: str = "."
    file_per_channel: bool = False
    raw: Any = None  # the mne.io.Raw, for its sensor positions, events and annotations
    names: tuple[str, ...] = ()  # of every column in the file
    channels: tuple[int, ...] = ()  # the positions of the channels among them
    clocks: tuple[int, ...] = ()  # and of the time: two, for a date beside a clock time
    # The time and all that is no channel, by position. None for a column that `table` gives.
    others: dict[int, Any] = field(default_factory=dict)
    table: Any = None  # of text, whose `cells` are columns as they were written
    picture: tuple[str, str] = (".png", "uint8")  # its suffix and the type of its pixels
    no_data: float | None = None  # the value that marks a missing pixel


@dataclass(frozen=True, eq=False)
class Recording:
    """The signals in a file, as `read` returns them.

    Attributes:
        data: Samples in rows and channels in columns, NaN where missing. Real or complex
            floating point, except that an NPY file is mapped read-only in the type it was saved in.
        channels: A distinct name for each column of `data`.
        sample_rate: In hertz, if the file gives it.
        time: The time or index column, if there is one. Dates and clock times stay text, and
            whole numbers too large for floating point stay integers.
        time_name: The name of that column.
        kind: "table", "audio", "array", "matlab", "eeg", "wfdb" or "image".
        notes: Sentences that say what was read and what was set aside.
        image_shape: A picture's (H, W), so that `data.reshape(H, W, -1)` is the picture.
    """

    data: Num[np.ndarray, "T m"] = field(repr=False)
    channels: tuple[str, ...]
    sample_rate: float | None = None
    time: Shaped[np.ndarray, " T"] | None = field(default=None, repr=False)
    time_name: str | None = None
    kind: Kind = "array"
    notes: tuple[str, ...] = ()
    image_shape: tuple[int, int] | None = field(default=None, kw_only=True)
    _layout: Layout = field(default=Layout(), repr=False, kw_only=True)


@dataclass
class Contents:
    """Every column of a file. The dictionaries are keyed by a column's position."""

    data: Num[np.ndarray, "T columns"]
    kind: Kind
    names: list[str] | None = None
    sample_rate: float | None = None
    time: Shaped[np.ndarray, " T"] | None = None  # when stored apart from the columns
    notes: list[str] = field(default_factory=list)
    image_shape: tuple[int, int] | None = None
    units: dict[int, str] = field(default_factory=dict)
    exact: dict[int, np.ndarray] = field(default_factory=dict)  # text, and integers `data` rounds
    dates: list[int] = field(default_factory=list)
    text: list[int] = field(default_factory=list)
    aside: dict[int, str] = field(default_factory=dict)  # why it is no channel by default
    faults: dict[int, str] = field(default_factory=dict)  # the error, should it be a channel
    layout: Layout = field(default_factory=Layout)
