"""EASI (equivariant adaptive source separation), the on-line baseline that the paper cites."""

import numpy as np


def easi(x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Unmixing matrices (draws, n, n) after one pass over x (draws, T, n), with steps (T,).

    From B = I, and with y = B x and the cubic g that suits sub-Gaussian sources,

        B <- B - step [(y y' - I) / (1 + step y'y) + (g y' - y g') / (1 + step |y'g|)] B.
    """
    n_draws, _, n_sources = x.shape
    # Draws go last, so that each operation runs along a long axis.
    identity = np.eye(n_sources)[..., None]
    unmixing = np.repeat(identity, n_draws, axis=2)
    for sample, step in zip(x.transpose(1, 2, 0), steps, strict=True):
        y = (unmixing * sample).sum(1)
        g = y * y * y
        whiten = (y[:, None] * y - identity) / (1 + step * (y * y).sum(0))
        rotate = (g[:, None] * y - y[:, None] * g) / (1 + step * abs((y * g).sum(0)))
        unmixing -= step * np.einsum("ikd,kjd->ijd", whiten + rotate, unmixing)
    return unmixing.transpose(2, 0, 1)


def constant_steps(n_samples: int) -> dict[str, np.ndarray]:
    """Candidates that can still track a changing mixture."""
    sizes = (2e-4, 3e-4, 4e-4, 5e-4, 7e-4, 1e-3, 2e-3)
    return {f"{size:g}": np.full(n_samples, size) for size in sizes}


def decreasing_steps(n_samples: int) -> dict[str, np.ndarray]:
    """Candidates for a mixture that is known to stay fixed."""
    time = np.arange(n_samples)
    return {f"{gain:g} / (t + 20)": gain / (time + 20) for gain in (0.35, 0.5, 0.7, 1, 1.5)}
