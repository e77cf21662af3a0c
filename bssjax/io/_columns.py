"""Telling a file's channels from its time column and its other columns."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Real

from bssjax.io._messages import count, listing, option
from bssjax.io._recording import Contents, Recording

Column = str | int

TIME = re.compile(
    r"(?:(?:elapsed|sample)[ _]?)?(?:t|times?|time[ _]?stamps?|date|date[ _]?time|sec|seconds|ms"
    r"|zeit|temps|tiempo|tempo)(?:[ _/]+\w{1,12}|\s*[(\[].*[)\]])?",
    re.IGNORECASE,
)
INDEX = re.compile(
    r"|#|n|no\.?|nr\.?|i|id|idx|index|row|frame|samples?(?:[ _]?(?:index|number|no))?|unnamed: 0",
    re.IGNORECASE,
)
UNITS = [
    (r"s|secs?|seconds?", 1.0),
    (r"ms|msec|millis|milliseconds?", 1e-3),
    (r"[u\u00b5\u03bc]s|microseconds?", 1e-6),
    (r"ns|nanoseconds?", 1e-9),
    (r"min|minutes?", 60.0),
    (r"h|hours?", 3600.0),
]
# A shorter column can rise steadily by chance.
FEWEST_EVEN, FEWEST_UNEVEN = 8, 20
BLOCK = 1 << 16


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
    if time_column is None:
        clocks = _find_clocks(contents, names, chosen)
    else:
        clocks = [] if time_column is False else [_position(time_column, names, "time_column")]

    time = None if time_column is False else contents.time
    time_name = None if time is None else "time"
    label = "time"
    if clocks:
        label = contents.names[clocks[0]] if contents.names else ""
        time, joined = _time_values(contents, clocks)
        time_name = " ".join(names[j] for j in joined) if label else _unnamed_clock(time)
        notes.append(
            f"Took column {clocks[0]} ({time_name}) as the time column, not a channel."
            + (f" If there is none, use {option('time_column', False)}." if not label else "")
        )
        aside |= dict.fromkeys(clocks, "another time or index column")
        for j in joined:
            del aside[j]

    if chosen is None:
        chosen = [j for j in range(width) if j not in aside and j not in clocks]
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
        rate = _rate_from_time(time, label, notes)
    data = _take(contents.data, chosen)
    if contents.kind == "table" and (missing := int(np.isnan(data).sum())):
        notes.append(f"Read {count(missing, 'cell')} as missing.")
    summary = f"Read {count(samples, 'sample')} of {count(len(chosen), 'channel')}"
    notes.insert(0, summary + (f" at {rate:g} Hz." if rate else "."))
    channels = tuple(names[j] for j in chosen)
    return Recording(
        data, channels, rate, time, time_name, contents.kind, tuple(notes), _layout=contents.layout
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
    if re.fullmatch(r"-?\d+", str(column)) and -len(names) <= int(column) < len(names):
        return int(column) % len(names)
    raise ValueError(
        f"There is no column {column!r}. In {option(keyword)}, give a position from 0 to "
        f"{len(names) - 1} or one of the names {listing(names, 40)}."
    )


def _take(data: Real[np.ndarray, "T columns"], chosen: list[int]) -> Real[np.ndarray, "T m"]:
    """Slice where possible, since indexing by a list would copy a mapped file into memory."""
    step = chosen[1] - chosen[0] if len(chosen) > 1 else 1
    if chosen == list(range(chosen[0], chosen[-1] + step, step)):
        return data[:, chosen[0] :: step][:, : len(chosen)]
    return data[:, chosen]


def _find_clocks(contents: Contents, names: list[str], chosen: list[int] | None) -> list[int]:
    """The columns that count time or rows, the most informative first."""
    if contents.kind in ("audio", "eeg") or contents.time is not None:
        return []
    data = contents.data
    dates = [j for j in contents.dates if j not in (chosen or ())]
    times, indexes = [], []
    for j, label in enumerate(contents.names or []):
        if j in (chosen or ()) or j in contents.dates or j in contents.text:
            continue
        # "T" may be a temperature and "I" an ECG lead, so most names are not proof alone.
        if label.lower() in ("time", "timestamp") or (TIME.fullmatch(label) and _rises(data[:, j])):
            times.append(j)
        elif INDEX.fullmatch(label) and (label.lower() == "index" or _even_step(data[:, j])):
            indexes.append(j)
    found = dates + times + indexes
    first = next((j for j in range(len(names)) if j not in contents.aside), None)
    if first is None or first in found or first in (chosen or ()) or len(names) == 1:
        return found
    if len(data) >= FEWEST_EVEN and _even_step(data[:, first]):
        return [*found, first]
    if not found and chosen is None and len(data) >= FEWEST_UNEVEN and _rises(data[:, first]):
        raise ValueError(
            f"Column {first} ({names[first]}) keeps rising, but unevenly, so it may be a time or a "
            f"channel. Use {option('time_column', first)} or {option('time_column', False)}."
        )
    return found


def _rises(values: Real[np.ndarray, " T"]) -> bool:
    """Whether the values never fall, and rise too often to be a switch or a flat channel."""
    rises = 0
    for start in range(0, len(values), BLOCK):
        block = values[start : start + BLOCK + 1].astype(float)
        block = block[np.isfinite(block)]
        if (np.diff(block) < 0).any():
            return False
        rises += int(np.count_nonzero(np.diff(block)))
        if not rises:
            return False  # spares reading the whole of a long file for a flat channel
    return rises > len(values) / 4


def _even_step(values: Real[np.ndarray, " T"]) -> float | None:
    """The step of values that rise evenly, give or take their rounding."""
    ends = [*range(len(values))[:10], *range(len(values))[-10:]]
    known = [j for j in ends if np.isfinite(values[j])]
    if len(set(known)) < 2:
        return None
    low, high = min(known), max(known)
    step = (float(values[high]) - float(values[low])) / (high - low)
    first = float(values[low]) - low * step
    if not 0 < step < np.inf:
        return None
    for start in range(0, len(values), BLOCK):
        block = values[start : start + BLOCK]
        error = np.abs(block - (first + step * np.arange(start, start + len(block))))
        if (error > 0.4 * step).any() or np.isnan(error).mean() > 0.5:
            return None
    return step


def _time_values(contents: Contents, clocks: list[int]) -> tuple[np.ndarray, list[int]]:
    """The time column and the positions it came from: two, for a date beside a clock time."""
    first, dates = clocks[0], contents.dates
    beside = first in dates and first + 1 in dates and first + 1 in clocks
    if beside and ":" not in dates[first][0] and ":" in dates[first + 1][0]:
        pairs = zip(dates[first], dates[first + 1], strict=True)
        return np.array([" ".join(pair) for pair in pairs]), [first, first + 1]
    if cells := dates.get(first) or contents.text.get(first):
        return np.array(cells), [first]
    if first in contents.faults:
        raise ValueError(contents.faults[first])
    return contents.data[:, first], [first]


def _unnamed_clock(time: np.ndarray) -> str:
    return "index" if time.dtype.kind != "U" and _even_step(time) == 1 else "time"


def _rate_from_time(time: np.ndarray, label: str, notes: list[str]) -> float | None:
    if time.dtype.kind == "U":
        return None
    step = _even_step(time)
    if step is None:
        notes.append("The times are not evenly spaced, so there is no sample rate.")
        return None
    if label and not TIME.fullmatch(label):
        return None
    words = re.findall(r"[^\W_]+", label.lower())
    for pattern, seconds in UNITS:
        if words and re.fullmatch(pattern, words[-1]):
            return float(f"{1 / (step * seconds):.9g}")
    # Whole steps without a unit are as likely to be row numbers or milliseconds.
    if step >= 1 or len(words) > 1:
        return None
    notes.append("The sample rate assumes that the times are in seconds.")
    return float(f"{1 / step:.9g}")
