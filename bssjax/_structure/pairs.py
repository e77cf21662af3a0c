"""What each pair of unmixed sources says of A and of the noise, given their neighbours' power.

Unmixed, y = (I + E) s + e with cov(e) = N. For any odd psi, three sums have a mean of 0 when E is 0
and N is right, even if the sources are loud in the same places. docs/structure.md derives them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bssjax._structure import lapped
from bssjax._structure.lapped import Coefficients

Rows = Float[np.ndarray, "n S"]

# Given its neighbours, a coefficient is weighted as if it were Student's t with these degrees.
_DEGREES = 5
_WINDOWS = {1: ((3, 3), (9, 7)), 2: ((3, 1), (3, 3))}


class Pairs(NamedTuple):
    """For each i < j, the information on (E_ij, E_ji, N_ij), and their score from (0, 0, N)."""

    information: Float[np.ndarray, "P 3 3"]
    score: Float[np.ndarray, "P 3"]
    at_saddle: np.ndarray

    @property
    def covariance(self) -> Float[np.ndarray, "P 2 2"]:
        """Of E_ij and E_ji, if N is known. They are within about 1 in any case."""
        return np.linalg.inv(self.information[:, :2, :2] + 4 * np.eye(2))

    def on_noise(self) -> tuple[Float[np.ndarray, " P"], Float[np.ndarray, " P"]]:
        """The score and the information that are left for N_ij once E has had its share."""
        shared = self.information[:, :2, 2]
        share = (self.covariance @ shared[..., None])[..., 0]
        information = self.information[:, 2, 2] - (share * shared).sum(1)
        return self.score[:, 2] - (share * self.score[:, :2]).sum(1), np.maximum(information, 1e-30)

    def error(self, noise_change: Float[np.ndarray, " P"]) -> Float[np.ndarray, "P 2"]:
        score = self.score[:, :2] - self.information[:, :2, 2] * noise_change[:, None]
        step = (self.covariance @ score[..., None])[..., 0]
        # Newton's step would settle halfway between two sources, so there it is turned about.
        turn = (step[:, :1] - step[:, 1:]) * [1, -1]
        return step - turn * self.at_saddle[:, None]


def local_power(y: Coefficients, usable: np.ndarray) -> Rows:
    """The usable coefficients' power, predicted from their neighbours' and their bin's."""
    powers = y**2
    powers += 1e-9 * powers.mean()
    means = [lapped.around(powers, *window) for window in _WINDOWS[y.ndim // 2]]
    means.append(lapped.of_bin(powers))
    logs = np.log(np.stack([lapped.chosen(mean, usable) for mean in means], 1))
    some = slice(None, None, 1 + logs.shape[2] // 2**14)
    # A weighted geometric mean, by regression.
    rest, seen = logs[:, :-1] - logs[:, -1:], lapped.chosen(powers, usable)[:, some]
    target = np.log(seen + 0.1 * np.exp(logs[:, 0, some])) - logs[:, -1, some]
    design = (rest[..., some] - rest[..., some].mean(2, keepdims=True)).astype(float)
    normal = design @ design.mT + 1e-3 * design.shape[2] * np.eye(design.shape[1])
    slopes = np.linalg.solve(normal, design @ target[..., None]).astype(y.dtype)
    local = np.exp(logs[:, -1] + (slopes * rest).sum(1))
    return local * (np.median(seen / local[:, some], 1, keepdims=True) / 0.45)


def weigh_pairs(y: Rows, local: Rows, noise: Float[np.ndarray, "n n"], colour: Rows) -> Pairs:
    """A coefficient's noise has `colour` (1, S) times the covariance `noise`."""
    own = np.diag(noise)[:, None].astype(y.dtype) * colour
    squares = y**2
    # Linear as far as noise reaches, since the noise on two sources is correlated.
    beyond = np.maximum(squares - 9 * own, 0)
    width = np.maximum(local - 0.3 * own, own) + beyond / _DEGREES
    psi, slope = y / width, (1 - 2 / _DEGREES * squares * (beyond > 0) / width) / width
    paired, sharp = psi * y, psi**2
    heard, coloured = paired - own * slope, slope * colour
    i, j = np.triu_indices(len(y), 1)

    def sums(left: Rows, right: Rows) -> tuple[np.ndarray, np.ndarray]:
        products = (left @ right.T).astype(float)
        return products[i, j], products[j, i]

    def each(values: Rows) -> tuple[np.ndarray, np.ndarray]:
        totals = values.sum(1, dtype=float)
        return totals[i], totals[j]

    # The rows are for the sums of psi_i y_j, psi_j y_i and psi_i psi_j.
    (a, b), (c, d), on_noise = sums(slope, squares - own), each(heard), each(coloured)
    slopes = np.array(
        [[a, c, on_noise[0]], [d, b, on_noise[1]], [*sums(slope, heard), sums(coloured, slope)[0]]]
    ).transpose(2, 0, 1)
    moments = np.stack([*sums(psi, y), sums(psi, psi)[0]], 1) - noise[i, j, None] * slopes[..., 2]
    (e, f), (g, h), shared = sums(sharp, squares), sums(sharp, paired), sums(paired, paired)[0]
    scatter = np.array([[e, shared, g], [shared, f, h], [g, h, sums(sharp, sharp)[0]]])
    weighted = np.linalg.solve(scatter.transpose(2, 0, 1) * (1 + 1e-4 * np.eye(3)), slopes).mT
    at_saddle = (a * b < c * d) & (np.minimum(c, d) > 0)
    return Pairs(weighted @ slopes, (weighted @ moments[..., None])[..., 0], at_saddle)
