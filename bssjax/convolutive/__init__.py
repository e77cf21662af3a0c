"""Sources in a room, which reach each microphone with delays and echoes."""

from bssjax.convolutive._fit import Fit, History, fit
from bssjax.convolutive._result import Separation
from bssjax.convolutive._room import Room
from bssjax.convolutive._separate import separate
from bssjax.convolutive._start import initialize
from bssjax.convolutive._transform import istft, stft

__all__ = ["Fit", "History", "Room", "Separation", "fit", "initialize", "istft", "separate", "stft"]
