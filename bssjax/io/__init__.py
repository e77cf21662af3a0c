"""Reading recordings from files, and saving models and results."""

from bssjax.io._read import read
from bssjax.io._recording import Recording
from bssjax.io._saved import load, save

__all__ = ["Recording", "load", "read", "save"]
