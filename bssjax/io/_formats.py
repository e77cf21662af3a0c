"""Telling a file's format, and the reader for each."""

import codecs
import errno
import re
from pathlib import Path
from typing import Any

from bssjax.io._arrays import read_npy, read_npz
from bssjax.io._audio import read_audio
from bssjax.io._eeg import read_eeg
from bssjax.io._matlab import read_matlab, read_octave
from bssjax.io._pictures import read_picture
from bssjax.io._tables.source import COMPRESSIONS
from bssjax.io._tables.stores import read_parquet, read_workbook
from bssjax.io._tables.table import read_table
from bssjax.io._wfdb import read_wfdb

MNE_FOLDERS = (".ds", ".mff", ".mefd")
# Other binary files go to MNE too, once they have failed as tables.
MNE_FILES = (
    *(".fif", ".fif.gz", ".set", ".vhdr", ".ahdr", ".gdf", ".cnt", ".snirf", ".sqd", ".con"),
    *(".nxe", ".nedf", ".ns3", ".lay", ".cdt", ".dap", ".rs3", ".cef", ".dpa"),
)
FORMATS = {
    ".npy": "NPY",
    ".npz": "NPZ",
    ".mat": "MATLAB",
    ".hea": "WFDB",
    **dict.fromkeys([".wav", ".flac"], "audio"),
    **dict.fromkeys([".png", ".tif", ".tiff"], "picture"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], "workbook"),
    **dict.fromkeys([".parquet", ".pq"], "Parquet"),
    **dict.fromkeys([".edf", ".bdf"], "EDF"),
    **dict.fromkeys(MNE_FILES, "EEG"),
}
READERS: dict[str, Any] = {
    "NPY": read_npy,
    "NPZ": read_npz,
    "MATLAB": read_matlab,
    "Octave": read_octave,
    "audio": read_audio,
    "picture": read_picture,
    "EDF": read_eeg,
    "EEG": read_eeg,
    "WFDB": read_wfdb,
    "workbook": read_workbook,
    "Parquet": read_parquet,
    "table": read_table,
}
OPTIONS = {
    "NPY": {"transpose"},
    **{name: {"transpose", "variable"} for name in ("NPZ", "MATLAB", "Octave")},
    "EDF": {"encoding"},
    "workbook": {"transpose", "header", "skip_rows", "decimal", "variable"},
    "table": {"transpose", "header", "skip_rows", "delimiter", "decimal", "encoding"},
}
ADVICE = {
    ".fdt": "This is the sample file of an EEGLAB dataset. Read the .set file beside it.",
    **dict.fromkeys([".zst", ".7z", ".tar", ".tgz"], "The file is packed. Unpack it first."),
    **dict.fromkeys([".mp3", ".m4a", ".ogg", ".aiff"], "Convert this audio to WAV or FLAC first."),
    **dict.fromkeys(
        [".jpg", ".jpeg", ".bmp", ".gif"], "Convert this picture to PNG or TIFF first."
    ),
}
# The parts of a recording that are read through a header beside them.
HEADERS = {
    ".eeg": (".vhdr", ".ahdr"),
    ".dat": (".hea", ".vhdr", ".dap", ".lay"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
}
# BOXY, EyeLink, BCI2000 and NIRx files begin as text, and some have the suffix of a table.
MNE_TEXT = re.compile(rb"BOXY\.EXE|\*\* CONVERTED FROM|BCI2000V=|HeaderLen=|\[GeneralInfo\]")
# A Parquet file is often named after the compression within it.
PARQUET_START = b"PAR1\x15"
OCTAVE_VARIABLE = re.compile(rb"(?m)^# name: .*\n# type: ")


def identify(path: Path) -> tuple[str, Path]:
    """The format, and the file to give to its reader."""
    suffix = ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()
    if not path.exists() and (record := Path(f"{path}.hea")).is_file():
        return "WFDB", record
    if path.is_dir():
        if suffix in MNE_FOLDERS:
            return "EEG", path
        raise IsADirectoryError(errno.EISDIR, "Is a folder; name the files in it", str(path))
    if path.stat().st_size == 0 and path.is_file():
        raise ValueError("The file is empty.")
    start = b""
    if path.is_file():
        with open(path, "rb") as file:
            start = file.read(1024)
    if start.startswith(PARQUET_START):
        return "Parquet", path
    if suffix in ADVICE:
        raise ValueError(ADVICE[suffix])
    if suffix in COMPRESSIONS and Path(path.stem).suffix.lower() in {*FORMATS, *ADVICE}:
        raise ValueError("Only tables of text are read when compressed. Unpack the file first.")
    for header in map(path.with_suffix, HEADERS.get(suffix, ())):
        if header.is_file():
            return FORMATS[header.suffix], header
    name = FORMATS.get(suffix, "table")
    if name not in ("table", "MATLAB", "workbook") or not start:
        return name, path
    if name == "table" and MNE_TEXT.match(start):
        return "EEG", path
    if OCTAVE_VARIABLE.search(start) and (name == "MATLAB" or _has_several_variables(path)):
        return "Octave", path
    if name == "MATLAB" and start.startswith(b"Octave-1-"):
        raise ValueError("This is Octave's own binary format. Save it with -v7 or -text.")
    # MATLAB's `save -ascii` writes a table, and many instruments call theirs .xls.
    is_text = b"\0" not in start and not start.startswith(b"MATLAB") and re.search(rb"\d", start)
    return "table" if is_text or start.startswith(codecs.BOM_UTF16_LE) else name, path


def _has_several_variables(path: Path) -> bool:
    """As a table, they would be taken for one."""
    with open(path, "rb") as file:
        return sum(line.startswith(b"# name: ") for line in file) > 1
