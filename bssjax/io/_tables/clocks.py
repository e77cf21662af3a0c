"""Finding the columns that count time or rows, and the sample rate that they give."""

import re

import numpy as np
from jaxtyping import Real

from bssjax.io._messages import option
from bssjax.io._recording import Contents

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


def named_like_one(contents: Contents, j: int) -> bool:
    if not contents.names or contents.kind in ("audio", "eeg"):
        return False
    return bool(TIME.fullmatch(contents.names[j]) or INDEX.fullmatch(contents.names[j]))


def find(contents: Contents, names: list[str], chosen: list[int] | None) -> list[int]:
    """The columns that count time or rows, the most informative first."""
    if contents.kind in ("audio", "eeg") or contents.time is not None:
        return []
    data = contents.data
    dates = [j for j in contents.dates if j not in (chosen or ())]
    times, indexes = [], []
    for j, label in enumerate(contents.names or []):
        if j in (chosen or ()) or j in contents.dates or j in contents.text:
            continue
        # "T" may be a temperature, "I" an ECG lead and "Index" a finger: a name is no proof.
        if TIME.fullmatch(label) and _rises(data[:, j]):
            times.append(j)
        elif INDEX.fullmatch(label) and _even_step(data[:, j]):
            indexes.append(j)
        elif label.lower() == "index" and _rises(data[:, j]):
            indexes.append(j)  # of a table from which rows were dropped
        elif TIME.fullmatch(label) and "time" in label.lower() and chosen is None:
            # A clock may restart with each trial, or tick more slowly than the samples.
            raise ValueError(
                contents.faults.get(j)
                or f"Column {j} ({label}) does not keep rising, so it may be a time or a channel. "
                f"Use {option('time_column', j)}, or name the channels with {option('columns')}."
            )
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
    step = (values[high].item() - values[low].item()) / (high - low)
    first = float(values[low]) - low * step
    if not 0 < step < np.inf:
        return None
    for start in range(0, len(values), BLOCK):
        block = values[start : start + BLOCK]
        error = np.abs(block - (first + step * np.arange(start, start + len(block))))
        if (error > 0.4 * step).any() or np.isnan(error).mean() > 0.5:
            return None
    return step


def times(contents: Contents, clocks: list[int]) -> tuple[np.ndarray, list[int]]:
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
    return contents.integers.get(first, contents.data[:, first]), [first]


def default_name(time: np.ndarray) -> str:
    return "index" if time.dtype.kind != "U" and _even_step(time) == 1 else "time"


def sample_rate(time: np.ndarray, label: str, notes: list[str]) -> float | None:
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
