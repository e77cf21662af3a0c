"""How many correlated samples it takes to tell as much of a source's shape as one fresh one."""

import numpy as np
from jaxtyping import Float


def redundancy(signals: Float[np.ndarray, "S n"]) -> Float[np.ndarray, " n"]:
    """For signals in their order: 1 for independent samples.

    A Gaussian process's third moment has its variance multiplied by sum |rho_k|^3. That overstates
    it for a periodic signal, so it is capped by the scatter that stretches of the signal show.
    """
    length = len(signals)
    if length < 256:
        return np.ones(signals.shape[1])
    unit = np.array(signals.real.T, np.float32, order="C")
    unit -= unit.mean(1, keepdims=True)
    unit /= unit.std(1, keepdims=True) + 1e-30
    spectrum = np.fft.rfft(unit)
    lagged = np.fft.irfft(spectrum.real**2 + spectrum.imag**2, length)[:, 1 : length // 16]
    rho = abs(lagged) / length
    # Chance alone gives correlations of this size, and a long sum would gather them.
    expected = 1 + 2 * (rho * rho * rho * (rho > 4 / length**0.5)).sum(1)

    bump = np.exp(-(unit[:, : length // 32 * 32] ** 2) / 2)
    stretches = bump.reshape(len(unit), 32, -1)
    seen = stretches.mean(2).var(1) * stretches.shape[2] / (bump.var(1) + 1e-30)
    return np.maximum(np.minimum(expected, 2 * seen), 1).astype(float)
