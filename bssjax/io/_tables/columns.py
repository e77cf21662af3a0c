"""Telling a file's channels from its time column and its other columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Real

from bssjax.io._messages import count, listing, option
from bssjax.io._recording import Contents, Recording
from bssjax.io._tables import clocks as _clocks

Column = str | int


def choose_columns(
    contents: Contents, columns: Sequence[Column] | Column | None, time_column: Column | None
) -> Recording:
    samples, width = contents.data.shape
    if not samples or not width:
        raise ValueError("The file holds no samples.")
    names = _distinct(contents.names or [""] * width)
    notes, aside = list(contents.notes), dict(contents.aside)

    chosen = None
    if columns is not None:
        wanted = [columns] if isinstance(columns, str | int) else columns
        chosen = [_position(column, names, "columns") for column in wanted]
        if not chosen or len(set(chosen)) < len(chosen):
            raise ValueError(f"In {option('columns')}, name each channel once.")
    if time_column is True:
        raise ValueError(f"{option('time_column')} takes a column's name or position.")
    even = {} if time_column is False else _clocks.counters(contents, chosen)
    if time_column is None:
        clocks = _clocks.find(contents, names, chosen, even)
    else:
        clocks = [] if time_column is False else [_position(time_column, names, "time_column")]

    time = None if time_column is False else contents.time
    time_name = None if time is None else "time"
    label = "time"
    joined: list[int] = []
    unit = contents.units.get(clocks[0], "") if clocks else ""
    if clocks:
        label = contents.names[clocks[0]] if contents.names else ""
        time, joined = _clocks.times(contents, clocks)
        time_name = " ".join(names[j] for j in joined) if label else _clocks.default_name(time)
        guessed = time_column is None and not _clocks.is_time(label)
        notes.append(
            f"Took column {clocks[0]} ({time_name}) as the time column, not a channel."
            + (f" If there is none, use {option('time_column', False)}." if guessed else "")
        )
        aside |= dict.fromkeys(clocks, "another time or index column")
        for j in joined:
            del aside[j]

    if chosen is None:
        aside |= {j: "another time or index column" for j in even if j not in clocks}
        chosen = [j for j in range(width) if j not in aside and j not in clocks]
        if time_column is not False:
            notes += _clocks.doubts(contents, names, chosen)
    else:
        aside = {j: "not chosen" for j in range(width) if j not in chosen and j not in clocks}
    for j in chosen:
        if j in contents.faults:
            raise ValueError(contents.faults[j])
    if not chosen:
        raise ValueError(
            f"No channel is left among {listing(names)}. Name them with {option('columns')}."
        )
    for reason in dict.fromkeys(aside.values()):
        notes.append(
            f"Set aside {listing(names[j] for j in aside if aside[j] == reason)}: {reason}."
        )

    rate = contents.sample_rate
    if rate is None and time is not None:
        rate = _clocks.sample_rate(time, label, unit, notes)
    if contents.layout.table and not _is_even(chosen):
        # The other columns can be read again, so the channels may take their place.
        time = None if time is None else time.copy()
        for block in _blocks(contents.data):
            block[:, : len(chosen)] = block[:, chosen]
        data = contents.data[:, : len(chosen)]
    else:
        data = _take(contents.data, chosen)
    if contents.kind in ("table", "wfdb", "image", "eeg"):
        missing = sum(int(np.count_nonzero(np.isnan(block))) for block in _blocks(data))
        noun = "cell" if contents.kind == "table" else "value"
        notes += [f"Read {count(missing, noun)} as missing."] * bool(missing)
    summary = f"Read {count(samples, 'sample')} of {count(len(chosen), 'channel')}"
    notes.insert(0, summary + (f" at {rate:g} Hz." if rate else "."))
    channels = tuple(names[j] for j in chosen)
    labels = [*names]
    if len(joined) == 1 and time_name:
        # Results have no row of units.
        labels[joined[0]] = f"{time_name} ({unit})" if unit else time_name
    others = {
        j: None if contents.layout.table else contents.exact.get(j, contents.data[:, j])
        for j in sorted({*range(width)}.difference(chosen).union(joined))
        if contents.aside.get(j) != "empty" or j in joined
    }
    layout = replace(
        contents.layout,
        names=tuple(labels),
        channels=tuple(chosen),
        clocks=tuple(joined),
        others=others,
    )
    return Recording(
        data,
        channels,
        rate,
        time,
        time_name,
        contents.kind,
        tuple(notes),
        image_shape=contents.image_shape,
        _layout=layout,
    )


def _distinct(labels: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for position, label in enumerate(labels):
        name = label or f"ch{position}"
        while name in names:
            name = f"{name}_{position}"
        names[name] = None
    return list(names)


def _position(column: Column, names: list[str], keyword: str) -> int:
    if isinstance(column, str) and column in names:
        return names.index(column)
    # A command line gives positions as text.
    if str(column).isdecimal() and int(column) < len(names):
        return int(column)
    raise ValueError(
        f"There is no column {column!r}. In {option(keyword)}, give a position from 0 to "
        f"{len(names) - 1} or one of the names {listing(names, 40)}."
    )


def _blocks(data: np.ndarray) -> list[np.ndarray]:
    return np.array_split(data, data.size // (1 << 17) + 1)


def _is_even(chosen: list[int]) -> bool:
    return len(set(np.diff(chosen))) < 2


def _take(data: Real[np.ndarray, "T columns"], chosen: list[int]) -> Real[np.ndarray, "T m"]:
    """Slice where possible, since indexing by a list would copy a mapped file into memory."""
    if _is_even(chosen):
        step = chosen[1] - chosen[0] if len(chosen) > 1 else 1
        return data[:, chosen[0] :: step][:, : len(chosen)]
    return data[:, chosen]
