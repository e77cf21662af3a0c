"""PhysioNet's WFDB records."""

import math
import re
from pathlib import Path
from statistics import median_high

import numpy as np

from bssjax._runtime.optional import require
from bssjax.io._messages import listing, parsing
from bssjax.io._recording import Contents

# A signal's line, whose gain is zero or absent.
UNCALIBRATED = re.compile(r"(?m)^[^#\s]+\.\w+ +\S+(?: +0(?:\.0*)?(?![\d.])|\s*$)")


def read_wfdb(header: Path) -> Contents:
    wfdb = require("wfdb", "Reading WFDB records")
    with parsing("WFDB"):
        # Its own smoothing takes the code for an invalid sample as a number.
        record = wfdb.rdrecord(str(header.absolute().with_suffix("")), smooth_frames=False)
    if not record.e_p_signal:
        raise ValueError("The record holds no signals.")
    names, frames = [name or "" for name in record.sig_name], record.samps_per_frame
    units = dict.fromkeys(record.units or ["units that differ between the segments"])
    notes = [f"The values are in {listing(filter(None, units))}."]
    if UNCALIBRATED.search(header.read_text("latin-1")):
        notes.append("Signals that have no gain in the header were divided by 200.")
    usual = median_high(frames)
    if fast := [name for name, own in zip(names, frames, strict=True) if own > usual]:
        notes.append(f"Averaged {listing(fast)} down from a higher rate.")
    if slow := [name for name, own in zip(names, frames, strict=True) if own < usual]:
        notes.append(f"Repeated the samples of {listing(slow)}, from a lower rate.")
    columns = []
    for signal, own in zip(record.e_p_signal, frames, strict=True):
        common = math.lcm(own, usual)
        columns.append(np.repeat(signal, common // own).reshape(-1, common // usual).mean(axis=1))
    return Contents(np.column_stack(columns), "wfdb", names, float(record.fs) * usual, notes=notes)
