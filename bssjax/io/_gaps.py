"""Pauses in an EEG recording: naming them, marking them, and keeping events in place."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from bssjax.io._messages import count, listing

BOUNDARY = "EDGE boundary"  # MNE's own mark, across which it does not filter
# How BrainVision, EEGLAB and MNE mark a pause.
PAUSE = re.compile(r"New Segment/.*|boundary|BAD boundary")
SKIP = "BAD_ACQ_SKIP"  # a pause that keeps its length, and is filled with zeros
# An EDF+ annotation: its onset, perhaps a duration, and its texts.
ANNOTATION = re.compile(rb"([-+]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")


def mark_gaps(mne: Any, raw: Any, path: Path, encoding: str | None, notes: list[str]) -> bool:
    """Give `raw` a boundary at each gap. Returns whether its events had to be moved."""
    places = _close_edf_gaps(mne, raw, path, encoding) if encoding else {}
    moved, marks = bool(places), raw.annotations
    onsets = marks.onset - raw.first_time
    for onset, label in zip(onsets, marks.description, strict=True):
        if PAUSE.fullmatch(label) and onset > 0:
            places.setdefault(onset, f"at {onset:g} s")
    marked = onsets[marks.description == BOUNDARY]
    for onset in places:
        if not (abs(marked - onset) < 0.5 / raw.info["sfreq"]).any():
            marks.append(onset + raw.first_time, 0, BOUNDARY)
    if places:
        notes.append(
            f"The recording has {count(len(places), 'gap')}: {listing(places.values(), 5)}. The "
            f"parts are joined end to end, and each join is annotated as {BOUNDARY!r}."
        )
    return moved


def blank_skips(raw: Any, data: np.ndarray, notes: list[str]) -> None:
    marks = raw.annotations[raw.annotations.description == SKIP]
    for onset, duration in zip(marks.onset - raw.first_time, marks.duration, strict=True):
        data[slice(*raw.time_as_index([max(onset, 0), onset + duration], True))] = np.nan
    if len(marks):
        notes.append(f"Nothing was recorded during {SKIP}, so those samples are missing.")


def _close_edf_gaps(mne: Any, raw: Any, path: Path, encoding: str) -> dict[float, str]:
    """MNE joins the records of an EDF+D file, but leaves its events at the clock's time."""
    records = _annotations(path)
    if len(records) < 2 or not all(records):
        return {}
    starts = np.array([float(record[0][0]) for record in records])
    length = raw.n_times / raw.info["sfreq"] / len(records)
    pauses = np.diff(starts) - length
    # Times are written to a few digits.
    gaps = np.flatnonzero(abs(pauses) > max(0.5 / raw.info["sfreq"], 1e-3))
    if not len(gaps) or (np.diff(starts) <= 0).any():
        return {}

    def joined(time: float) -> float:
        """An event within a gap goes to the join."""
        record = max(int(np.searchsorted(starts, time, "right")) - 1, 0)
        return record * length + float(np.clip(time - starts[record], 0, length))

    events = mne.Annotations([], [], [])
    for onset, duration, texts in (each for record in records for each in record):
        start = min(joined(float(onset)), raw.times[-1])
        stop = joined(float(onset) + float(duration)) if duration else start
        for text in filter(None, texts.decode(encoding, "replace").split("\x14")):
            label, _, channel = text.partition("@@")
            label, channels = (label, [channel]) if channel in raw.ch_names else (text, [])
            events.append(start, stop - start, label, ch_names=[channels])
    raw.set_annotations(events)
    return {(j + 1) * length: f"{pauses[j]:g} s at {(j + 1) * length:g} s" for j in gaps}


def _annotations(path: Path) -> list[list[tuple[bytes, bytes, bytes]]]:
    """The annotations in each record of an EDF+ or BDF+ file. The first gives the record's time."""
    with open(path, "rb") as file:
        header = file.read(256)
        signals = int(header[252:256].strip(b"\0 "))
        fields = file.read(256 * signals)
        width = 3 if header[0] == 255 else 2
        sizes = [
            width * int(fields[216 * signals + 8 * j :][:8].strip(b"\0 ")) for j in range(signals)
        ]
        labels = [fields[16 * j : 16 * j + 16] for j in range(signals)]
        places = [(sum(sizes[:j]), sizes[j]) for j in range(signals) if b"DF Annot" in labels[j]]
        records, step = [], sum(sizes)
        for record in range(file.tell(), path.stat().st_size - step + 1, step) if places else ():
            found = []
            for offset, size in places:
                file.seek(record + offset)
                found += ANNOTATION.findall(file.read(size))
            records.append(found)
    return records
