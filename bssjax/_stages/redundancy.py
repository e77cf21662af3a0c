"""How many correlated samples it takes to tell as much of a source's shape as one fresh one."""

from jaxtyping import Float

from bssjax._model.algebra import namespace, power
from bssjax._stages.channels import Array, Rows, tiny, widen

# The most samples in their order that are looked at, and the fewest that show anything.
STRETCH_SAMPLES, _FEWEST = 2**14, 256
# The signal is cut into this many parts for their scatter, and lags reach to twice a part.
_N_PARTS = 32
# Chance gives correlations of up to this many standard errors, and a long sum would gather them.
_CHANCE = 4


def redundancy(signals: Rows) -> Float[Array, " n"]:
    """For signals (S, n) in their order: 1 for independent samples.

    A Gaussian process's third moment has its variance multiplied by sum |rho_k|^3. That overstates
    it for a periodic signal, so it is capped by twice the scatter that parts of the signal show.
    """
    xp, length = namespace(signals), len(signals)
    if length < _FEWEST:
        return xp.ones(signals.shape[1], signals.real.dtype)
    unit = _standardize(signals)
    lagged = xp.fft.irfft(power(xp.fft.rfft(unit)), length)[:, 1 : 2 * length // _N_PARTS]
    rho = abs(lagged) / length
    expected = 1 + 2 * (rho * rho * rho * (rho > _CHANCE / length**0.5)).sum(1)

    bump = xp.exp(-(unit[:, : length // _N_PARTS * _N_PARTS] ** 2) / 2)
    parts = bump.reshape(len(unit), _N_PARTS, -1)
    seen = parts.mean(2).var(1) * parts.shape[2] / (bump.var(1) + tiny(unit))
    return widen(xp.maximum(xp.minimum(expected, 2 * seen), 1))


def spectral_overlap(signals: Rows) -> Float[Array, "n n"]:
    """Bartlett's sum of rho_i(k) rho_j(k), which multiplies the variance of two independent
    signals' correlation: 1 if either is white, and less if they have no frequency in common."""
    xp, length = namespace(signals), len(signals)
    if length < _FEWEST:
        return xp.ones((signals.shape[1],) * 2, signals.real.dtype)
    spectra = power(xp.fft.rfft(_standardize(signals))) / length
    return 2 * spectra @ spectra.T / length


def _standardize(signals: Rows) -> Float[Array, "n S"]:
    unit = signals.real.T.astype("float32").copy()
    unit -= unit.mean(1, keepdims=True)
    return unit / (unit.std(1, keepdims=True) + tiny(unit))
