"""What a file holds, before and after its channels are chosen."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from jaxtyping import Real, Shaped

Kind = Literal["table", "audio", "array", "matlab", "eeg"]


@dataclass(frozen=True)
class Layout:
    """How a recording was stored, so that results can be stored alike."""

    delimiter: str = ","
    decimal: str = "."
    file_per_channel: bool = False
    raw: Any = None  # the mne.io.Raw, for its sensor positions, events and annotations


@dataclass(frozen=True, eq=False)
class Recording:
    """The signals in a file, as `read` returns them.

    Attributes:
        data: Samples in rows and channels in columns, NaN where missing. Floating point, except
            that an NPY file is mapped read-only in the type it was saved in.
        channels: A distinct name for each column of `data`.
        sample_rate: In hertz, if the file gives it.
        time: The time or index column, if there is one. Dates and clock times stay text.
        time_name: The name of that column.
        kind: "table", "audio", "array", "matlab" or "eeg".
        notes: Sentences that say what was read and what was set aside.
    """

    data: Real[np.ndarray, "T m"] = field(repr=False)
    channels: tuple[str, ...]
    sample_rate: float | None = None
    time: Shaped[np.ndarray, " T"] | None = field(default=None, repr=False)
    time_name: str | None = None
    kind: Kind = "array"
    notes: tuple[str, ...] = ()
    _layout: Layout = field(default=Layout(), repr=False, kw_only=True)


@dataclass
class Contents:
    """Every column of a file. The dictionaries are keyed by a column's position."""

    data: Real[np.ndarray, "T columns"]
    kind: Kind
    names: list[str] | None = None
    sample_rate: float | None = None
    time: Shaped[np.ndarray, " T"] | None = None  # when stored apart from the columns
    notes: list[str] = field(default_factory=list)
    dates: dict[int, list[str]] = field(default_factory=dict)
    text: dict[int, list[str]] = field(default_factory=dict)
    aside: dict[int, str] = field(default_factory=dict)  # why it is no channel by default
    faults: dict[int, str] = field(default_factory=dict)  # the error, should it be a channel
    layout: Layout = field(default_factory=Layout)
