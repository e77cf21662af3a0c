"""Reading recordings from tables, arrays, MATLAB files, audio and EEG."""

from bssjax.io._read import read
from bssjax.io._recording import Recording

__all__ = ["Recording", "read"]
