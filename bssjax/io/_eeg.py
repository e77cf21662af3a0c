"""EEG, MEG and the other recordings that MNE reads."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bssjax._runtime.optional import require
from bssjax.io._gaps import BOUNDARY, SKIP, blank_skips, mark_gaps
from bssjax.io._messages import count, listing, option, parsing
from bssjax.io._recording import Contents, Layout

FORMAT_NAMES = {
    ".edf": "EDF",
    ".bdf": "BDF",
    ".set": "EEGLAB",
    ".mat": "FieldTrip",
    **dict.fromkeys([".fif", ".gz"], "FIF"),
    **dict.fromkeys([".vhdr", ".ahdr"], "BrainVision"),
}
UNITS = {
    **dict.fromkeys(["EDF", "BDF"], "Values in uV or mV are now in volts. Others keep their unit."),
    "EEGLAB": "The values were taken for microvolts, and are now in volts.",
    "FieldTrip": "The values keep their unit.",
}
# EDF has no channel types, so MNE takes most trigger lines for EEG.
TRIGGER = re.compile(r"(?:dig )?(?:d?trig(?:ger)?|status|markers?|events?)[ _]?\d*", re.IGNORECASE)


def read_eeg(path: Path, encoding: str | None = None, fieldtrip: str | None = None) -> Contents:
    """`encoding` is that of an EDF's annotations, and `fieldtrip` names a struct in a MAT file."""
    format_name = FORMAT_NAMES.get(path.suffix.lower(), f"a {path.suffix} recording")
    mne = require("mne", f"Reading {format_name}")
    if format_name == "EEGLAB":
        with open(path, "rb") as file:
            if file.read(10) == b"MATLAB 7.3":
                require("pymatreader", "Reading EEGLAB files saved as MATLAB 7.3")
    if fieldtrip:
        require("pymatreader", "Reading FieldTrip files")
    notes = [UNITS.get(format_name, "The values are in SI units, such as volts.")]
    with (
        parsing(format_name),
        warnings.catch_warnings(record=True) as caught,
        mne.use_log_level("warning"),
    ):
        warnings.simplefilter("always", RuntimeWarning)
        if format_name in ("EDF", "BDF"):
            raw, encoding = _open_edf(mne, path, encoding, notes)
        else:
            raw = _open(mne, path, format_name, fieldtrip, notes)
        moved = mark_gaps(mne, raw, path, encoding, notes)
        data = raw.get_data().T
        blank_skips(raw, data, notes)
    for message in dict.fromkeys(" ".join(str(warning.message).split()) for warning in caught):
        if "naming conventions" not in message and not (moved and "annotation(s)" in message):
            notes.append(f"MNE warned: {message.rstrip('.')}.")
    notes += _resampled(raw) + _corrections(raw)
    labels = [label for label in raw.annotations.description if label != SKIP]
    if bad := sum(label.lower().startswith("bad") for label in labels):
        notes.append(f"The samples include {count(bad, 'segment')} annotated as bad.")
    return Contents(
        data,
        "eeg",
        list(raw.ch_names),
        float(raw.info["sfreq"]),
        notes=notes,
        aside=_other_channels(mne, raw),
        layout=Layout(raw=raw),
    )


def _open_edf(mne: Any, path: Path, encoding: str | None, notes: list[str]) -> tuple[Any, str]:
    try:
        return mne.io.read_raw(path, encoding=encoding or "utf-8"), encoding or "utf-8"
    except Exception as error:
        if not isinstance(error.__cause__, UnicodeError):
            raise
        if encoding:
            raise ValueError(f"its annotations are not {encoding} text") from error
    notes.append(
        "The annotations are not UTF-8, and were read as Latin-1. If they look wrong, give their "
        f"{option('encoding')}."
    )
    return mne.io.read_raw(path, encoding="latin-1"), "latin-1"


def _open(mne: Any, path: Path, format_name: str, fieldtrip: str | None, notes: list[str]) -> Any:
    try:
        if fieldtrip:
            return mne.io.read_raw_fieldtrip(path, None, fieldtrip)
        # MNE has a reader for EGI's simple binary files, and does not choose it by suffix.
        return (mne.io.read_raw_egi if path.suffix.lower() == ".raw" else mne.io.read_raw)(path)
    except (TypeError, ValueError, RuntimeError) as error:
        if format_name == "EEGLAB" and "number of trials" in str(error):
            epochs = mne.read_epochs_eeglab(path)
        elif format_name == "FIF" and "No raw data" in str(error):
            epochs = mne.read_epochs(path, proj=False)
        elif fieldtrip:
            epochs = mne.read_epochs_fieldtrip(path, None, fieldtrip)
        else:
            raise
    notes.append(f"Joined {count(len(epochs), 'epoch')} end to end.")
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    joins = raw.times[len(epochs.times) :: len(epochs.times)]
    return raw.set_annotations(mne.Annotations(joins, 0, BOUNDARY))


def _other_channels(mne: Any, raw: Any) -> dict[int, str]:
    body = dict.fromkeys(["meg", "eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs", "fnirs"], True)
    sensors = set(mne.pick_types(raw.info, **body, csd=True, ref_meg=False, exclude=[]))
    aside = {}
    for j, (name, kind) in enumerate(zip(raw.ch_names, raw.get_channel_types(), strict=True)):
        if kind == "stim" or TRIGGER.fullmatch(name):
            aside[j] = "stimulus or trigger, not a signal"
        elif name in raw.info["bads"]:
            aside[j] = "marked as bad"
        elif sensors and j not in sensors:
            aside[j] = f"of type {kind}, not a data channel"
    return aside


def _corrections(raw: Any) -> list[str]:
    """What a FIF file says was done to its values, or is still to be done."""
    projectors, channels = raw.info["projs"], raw.info["chs"]
    found = {
        "Projectors already applied": [one["desc"] for one in projectors if one["active"]],
        "Projectors not applied": [one["desc"] for one in projectors if not one["active"]],
        "Unit multipliers not applied": [one["ch_name"] for one in channels if one["unit_mul"]],
        "Compensation applied, of grade": [raw.compensation_grade] * bool(raw.compensation_grade),
    }
    return [f"{what}: {listing(names)}." for what, names in found.items() if names]


def _resampled(raw: Any) -> list[str]:
    """MNE raises slow EDF channels to the highest rate, and has no public way to say which."""
    header = getattr(raw, "_raw_extras", [{}])[0]
    if not isinstance(header, dict) or not {"n_samps", "sel"} <= header.keys():
        return []
    lengths = np.asarray(header["n_samps"])[header["sel"]]
    slow = [name for name, n in zip(raw.ch_names, lengths, strict=False) if n < lengths.max()]
    return [f"Resampled {listing(slow)} from a lower rate."] if slow else []
