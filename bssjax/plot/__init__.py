"""Pictures of data, fits and studies. Each function draws on the axes given, or on a new figure."""

from bssjax._runtime.optional import require

require("matplotlib", "bssjax.plot")

from bssjax.plot._draws import mixing_columns  # noqa: E402
from bssjax.plot._fits import convergence, mixing_matrix, monte_carlo  # noqa: E402
from bssjax.plot._samples import constellations, histograms, phase_space, signals  # noqa: E402

__all__ = [
    "constellations",
    "convergence",
    "histograms",
    "mixing_columns",
    "mixing_matrix",
    "monte_carlo",
    "phase_space",
    "signals",
]
