"""PhysioNet's WFDB records."""

from pathlib import Path

from bssjax._runtime.optional import require
from bssjax.io._messages import listing, parsing
from bssjax.io._recording import Contents


def read_wfdb(header: Path) -> Contents:
    wfdb = require("wfdb", "Reading WFDB records")
    with parsing("WFDB"):
        record = wfdb.rdrecord(str(header.absolute().with_suffix("")))
    if record.p_signal is None:
        raise ValueError("The record holds no signals.")
    names = [name or "" for name in record.sig_name]
    notes = [f"The values are in {listing(dict.fromkeys(record.units or ['their own units']))}."]
    frames = zip(names, record.samps_per_frame or (), strict=False)
    if fast := [name for name, samples in frames if samples and samples > 1]:
        notes.append(f"Averaged {listing(fast)} down from a higher rate.")
    return Contents(record.p_signal, "wfdb", names, float(record.fs), notes=notes)
