"""EDF, BDF, FIF and EEGLAB files, through MNE."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bssjax._runtime.optional import require
from bssjax.io._messages import count, listing, parsing
from bssjax.io._recording import Contents, Layout

FORMAT_NAMES = {".edf": "EDF", ".bdf": "BDF", ".set": "EEGLAB"}
UNITS = {
    **dict.fromkeys(["EDF", "BDF"], "Values in uV or mV are now in volts. Others keep their unit."),
    "EEGLAB": "The values were taken for microvolts, and are now in volts.",
    "FIF": "The values are in SI units, such as volts.",
}
# EDF has no channel types, so MNE takes most trigger lines for EEG.
TRIGGER = re.compile(r"(?:dig )?(?:d?trig(?:ger)?|status|markers?|events?)[ _]?\d*", re.IGNORECASE)


def read_eeg(path: Path) -> Contents:
    format_name = FORMAT_NAMES.get(path.suffix.lower(), "FIF")
    mne = require("mne", f"Reading {format_name}")
    if format_name == "EEGLAB":
        with open(path, "rb") as file:
            if file.read(10) == b"MATLAB 7.3":
                require("pymatreader", "Reading EEGLAB files saved as MATLAB 7.3")
    notes = [UNITS[format_name]]
    with (
        parsing(format_name),
        warnings.catch_warnings(record=True) as caught,
        mne.use_log_level("warning"),
    ):
        warnings.simplefilter("always", RuntimeWarning)
        raw = _open(mne, path, format_name, notes)
        data = raw.get_data().T
    for message in dict.fromkeys(" ".join(str(warning.message).split()) for warning in caught):
        if "naming conventions" not in message:
            notes.append(f"MNE warned: {message.rstrip('.')}.")
    notes += _resampled(raw)
    if bad := sum(label.lower().startswith("bad") for label in raw.annotations.description):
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


def _open(mne: Any, path: Path, format_name: str, notes: list[str]) -> Any:
    try:
        return getattr(mne.io, f"read_raw_{format_name.lower()}")(path)
    except (TypeError, ValueError) as error:
        if format_name == "EEGLAB" and "number of trials" in str(error):
            epochs = mne.read_epochs_eeglab(path)
        elif format_name == "FIF" and "No raw data" in str(error):
            epochs = mne.read_epochs(path, proj=False)
        else:
            raise
    notes.append(f"Joined {count(len(epochs), 'epoch')} end to end.")
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    joins = raw.times[len(epochs.times) :: len(epochs.times)]
    # MNE's own mark, across which it does not filter.
    return raw.set_annotations(mne.Annotations(joins, 0, "EDGE boundary"))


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


def _resampled(raw: Any) -> list[str]:
    """MNE raises slow EDF channels to the highest rate, and has no public way to say which."""
    header = getattr(raw, "_raw_extras", [{}])[0]
    if not isinstance(header, dict) or not {"n_samps", "sel"} <= header.keys():
        return []
    lengths = np.asarray(header["n_samps"])[header["sel"]]
    slow = [name for name, n in zip(raw.ch_names, lengths, strict=False) if n < lengths.max()]
    return [f"Resampled {listing(slow)} from a lower rate."] if slow else []
