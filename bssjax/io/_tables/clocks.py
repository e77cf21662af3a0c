"""Finding the columns that count time or rows, and the sample rate that they give."""

import re

import numpy as np
from jaxtyping import Real

from bssjax.io._messages import count, listing, option
from bssjax.io._recording import Contents

TIME = re.compile(
    r"(?:(?:elapsed|sample)[ _]?)?(?:t|times?|time[ _]?stamps?|date|date[ _]?time|sec|seconds|ms"
    r"|elapsed|zeit|temps|tiempo|tempo)(?:[ _/]+\w{1,12}|\s*[(\[].*[)\]])?",
    re.IGNORECASE,
)
INDEX = re.compile(
    r"|#|n|no\.?|nr\.?|i|id|idx|index|row|frame|samples?(?:[ _]?(?:index|number|no))?|unnamed: 0",
    re.IGNORECASE,
)
UNITS = [
    (r"s|secs?|seconds?", 1.0),
    (r"ms|msecs?|millis|milliseconds?", 1e-3),
    (r"[u\u00b5\u03bc]s(?:ecs?)?|micros|microseconds?", 1e-6),
    (r"ns|nanoseconds?", 1e-9),
    (r"min|minutes?", 60.0),
    (r"h|hours?", 3600.0),
]
# A shorter column can rise steadily by chance.
FEWEST_EVEN, FEWEST_UNEVEN = 8, 20
BLOCK = 1 << 16
HAVE_CLOCKS = ("table", "array", "matlab")


def _words(label: str) -> str:
    """With a space within names such as TimeMs."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?i:(?<=time)(?=(?:[mun]s|sec)$))", " ", label)


def is_time(label: str) -> bool:
    return bool(TIME.fullmatch(label) or TIME.fullmatch(_words(label)))


def seconds_in(unit: str) -> float | None:
    word = unit.strip("()[]").lower()
    return next((seconds for pattern, seconds in UNITS if re.fullmatch(pattern, word)), None)


def doubts(contents: Contents, names: list[str], channels: list[int]) -> list[str]:
    """Notes on the channels that could be clocks."""
    if contents.kind not in HAVE_CLOCKS:
        return []
    labels, long = contents.names, len(contents.data) >= FEWEST_UNEVEN
    named = [j for j in channels if labels and (is_time(labels[j]) or INDEX.fullmatch(labels[j]))]
    rising = [j for j in channels if long and j not in named and _rises(contents.data[:, j])]
    return [
        f"Kept as a channel, though {why}: {listing(names[j] for j in found)}. "
        f"To change that, use {option('time_column')} or {option('columns')}."
        for found, why in [(named, "named like a time or an index"), (rising, "it keeps rising")]
        if found
    ]


def counters(contents: Contents, chosen: list[int] | None) -> dict[int, float]:
    """The columns that rise evenly, and their steps."""
    samples, width = contents.data.shape
    if contents.kind not in HAVE_CLOCKS or samples < FEWEST_EVEN or width == 1:
        return {}
    free = (j for j in range(width) if j not in (chosen or ()))
    return {j: step for j in free if (step := _even_step(contents.data[:, j]))}


def find(
    contents: Contents, names: list[str], chosen: list[int] | None, even: dict[int, float]
) -> list[int]:
    """The columns that count time or rows, the most informative first."""
    if contents.kind not in HAVE_CLOCKS or contents.time is not None:
        return []
    data = contents.data
    dates = [j for j in contents.dates if j not in (chosen or ())]
    times, indexes = [], []
    for j, label in enumerate(contents.names or []):
        if j in (chosen or ()) or j in contents.dates or j in contents.text:
            continue
        # "T" may be a temperature, "I" an ECG lead and "Index" a finger: a name is no proof.
        if is_time(label) and (j in even or _rises(data[:, j])):
            times.append(j)
        elif INDEX.fullmatch(label) and (j in even or _even_step(data[:, j])):
            indexes.append(j)
        elif label.lower() == "index" and _rises(data[:, j]):
            indexes.append(j)  # of a table from which rows were dropped
        elif chosen or j in contents.aside:
            continue
        elif TIME.fullmatch(label) and "time" in label.lower():
            # A clock may restart with each trial, or tick more slowly than the samples.
            raise ValueError(
                contents.faults.get(j)
                or f"Column {j} ({label}) does not keep rising, so it may be a time or a channel. "
                f"Use {option('time_column', j)}, or name the channels with {option('columns')}."
            )
    # Steps of 1 say no more than a column that is named as an index.
    timing = [j for j in even if j not in indexes and (even[j] != 1 or contents.units.get(j))]
    found = list(dict.fromkeys(dates + times + timing + indexes + list(even)))
    first = next((j for j in range(len(names)) if j not in contents.aside), None)
    if first is None or first in found or chosen is not None or len(names) == 1:
        return found
    if (
        not dates + times + indexes + timing
        and len(data) >= FEWEST_UNEVEN
        and _rises(data[:, first])
    ):
        raise ValueError(
            f"Column {first} ({names[first]}) keeps rising, but unevenly, so it may be a time or a "
            f"channel. Use {option('time_column', first)} or {option('time_column', False)}."
        )
    return found


def _real(values: np.ndarray) -> Real[np.ndarray, " T"]:
    """A clock within a complex array has no imaginary part."""
    if values.dtype.kind != "c":
        return values
    return np.zeros(1) if values[:BLOCK].imag.any() else values.real


def _rises(values: Real[np.ndarray, " T"]) -> bool:
    """Whether the values never fall, and rise too often to be a switch or a flat channel."""
    rises, values = 0, _real(values)
    if (np.diff(values[:100].astype(float)) < 0).any():
        return False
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
    values = _real(values)
    ends = [*range(len(values))[:10], *range(len(values))[-10:]]
    known = [j for j in ends if np.isfinite(values[j])]
    if len(set(known)) < 2:
        return None
    low, high = min(known), max(known)
    step = (values[high].item() - values[low].item()) / (high - low)
    first = float(values[low]) - low * step
    if not 0 < step < np.inf or any(abs(values[j] - first - j * step) > step for j in known):
        return None
    for start in range(0, len(values), BLOCK):
        block = values[start : start + BLOCK]
        error = np.abs(block - (first + step * np.arange(start, start + len(block))))
        known_here = np.isfinite(error)
        if ((error > 0.4 * step) & known_here).any() or known_here.mean() < 0.5:
            return None
    return step


def times(contents: Contents, clocks: list[int]) -> tuple[np.ndarray, list[int]]:
    """The time column and the positions it came from: two, for a date beside a clock time."""
    first, dates = clocks[0], contents.dates
    if first in dates or first in contents.text:
        text = _text(contents, first)
        if first in dates and first + 1 in dates and first + 1 in clocks:
            clock = _text(contents, first + 1)
            if ":" not in text[0] and ":" in clock[0]:
                return text + " " + clock, [first, first + 1]
        return text, [first]
    if first in contents.faults:
        raise ValueError(contents.faults[first])
    return contents.exact.get(first, contents.data[:, first].real), [first]


def _text(contents: Contents, j: int) -> np.ndarray:
    cells = contents.exact[j] if j in contents.exact else contents.layout.table.cells([j])[j]
    return cells.astype(f"U{max(np.strings.str_len(cells).max(), 1)}")


def default_name(time: np.ndarray) -> str:
    return "index" if time.dtype.kind != "U" and _even_step(time) == 1 else "time"


def sample_rate(time: np.ndarray, label: str, unit: str, notes: list[str]) -> float | None:
    if time.dtype.kind == "U":
        return None
    step = _even_step(time)
    if step is None:
        notes.append("The times are not evenly spaced, so there is no sample rate.")
        notes += _gaps(time)
        return None
    words = re.findall(r"[^\W_]+", _words(label))
    timed = not label or is_time(label)
    stated = unit or (words[-1] if words and (timed or len(words) > 1) else "")
    if seconds := seconds_in(stated):
        return float(f"{1 / (step * seconds):.9g}")
    # Whole steps without a unit are as likely to be row numbers or milliseconds.
    if step >= 1 or unit or not timed or (len(words) > 1 and not is_time(words[-1])):
        return None
    notes.append("The sample rate assumes that the times are in seconds.")
    return float(f"{1 / step:.9g}")


def _gaps(time: np.ndarray) -> list[str]:
    """A note on the steps that are much longer than the usual one."""
    steps = np.diff(time)
    known = steps[:BLOCK][steps[:BLOCK] > 0]
    jumps = np.flatnonzero(steps > 1.75 * np.median(known)) if len(known) else known
    if not 0 < len(jumps) <= len(time) / 10:
        return []
    places = listing((f"from {time[j]} to {time[j + 1]}" for j in jumps), 5)
    return [f"The times have {count(len(jumps), 'gap')}: {places}."]
