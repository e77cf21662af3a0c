"""The blind search on the pilot samples: starts, the form of the noise, the mixtures' sizes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bssjax._inference.ep import Propagation, cavities
from bssjax._inference.samples import Samples
from bssjax._model.containers import Mixture, Model, reorder, rescale, source_moments
from bssjax._recording.prepared import round_up
from bssjax._runtime.programs import call
from bssjax._search.histograms import fit_mixtures, standard_normal
from bssjax._search.initialize import rough_separation, start_from_directions
from bssjax._search.runner import Climb, Runner

# How near to its optimum a run goes, in standard errors: for comparing starts, and for choices.
ROUGHLY, CLOSELY = 2.0, 0.7
# A noisy recording needs the first of these starts, a clean one the second.
_NOISE_SHARES = (0.3, 0.003)
_RANDOM_STARTS = 12
_FEW_GAUSSIANS = 4


def pad(mixture: Mixture, n_gaussians: int) -> Mixture:
    """The same mixture in that many columns, with any padding last."""
    order = np.argsort(mixture.weights == 0, 1, kind="stable")[:, :n_gaussians]
    room = (0, 0), (0, n_gaussians - order.shape[1])
    weights, means, variances = (
        np.pad(np.take_along_axis(field, order, 1), room) for field in vars(mixture).values()
    )
    return Mixture(weights, np.where(weights > 0, means, 0), np.where(weights > 0, variances, 1))


def sizes(mixture: Mixture) -> np.ndarray:
    return (mixture.weights > 0).sum(-1)


def _gaussian_cost(count: int) -> float:
    """Hannan and Quinn's penalty for three parameters. BIC's leaves the edges of a density too
    blunt, and they are what fixes A."""
    return 3 * math.log(math.log(max(count, 16)))


def _score(climb: Climb) -> float:
    return climb.objective - _gaussian_cost(climb.count) * sizes(climb.model.mixture).sum()


def evidence(climb: Climb) -> float:
    """The objective, less BIC's penalty for every free parameter."""
    n_sensors, n_sources = climb.model.mixing.shape
    n_parameters = n_sensors * (n_sources + 1) + 3 * (sizes(climb.model.mixture) - 1).sum()
    n_parameters += 1 if climb.equal_noise else n_sensors
    return float(climb.objective - n_parameters * math.log(climb.count) / 2)


@dataclass
class Search:
    """`noise_var` is the user's, in the units of the fit, or None to learn it."""

    runner: Runner
    seed: int
    noise_var: np.ndarray | None

    def run(self, n_sources: int) -> Climb:
        data = self.runner.data
        if n_sources > len(data.units.reduce):
            best = self.best_of(list(self.random_starts(n_sources)))
            return self.free_noise(self._split_mixtures(self._split_columns(best)))
        self._compile_ahead(n_sources)
        best = self._refit_mixtures(self.best_of(list(self._ica_starts(n_sources))))
        freed = self.free_noise(best)
        return best if freed is best else self._refit_mixtures(freed)

    def _compile_ahead(self, n_sources: int) -> None:
        """A first call is mostly compilation, which can go on while the starts are found."""
        data = self.runner.data
        if data.streams:  # compilers on other threads keep their memory, which is scarce here
            return
        ones = np.ones(len(data.units.reduce), data.dtype)
        noise_var = ones if self.noise_var is None else self.noise_var.astype(data.dtype)
        normal = standard_normal(n_sources, _FEW_GAUSSIANS, data.dtype)
        like = Model(np.outer(ones, ones[:n_sources]), normal, noise_var, ones)
        self.runner.expect(like)

    def best_of(self, starts: list[Model], equal_noise: bool = True) -> Climb:
        """Run each start briefly on a subsample, the better ones for longer, and the best on."""
        pilot = self.runner.data.pilot_count
        count = max(4096, 200 * starts[0].mixing.shape[1])
        count = pilot if pilot < 1.5 * count else count
        climbs: list[Any] = starts
        for survivors in (3, 1) if len(starts) > 3 else (1,) * (len(starts) > 1):
            climbs = [self.runner.climb(one, count, ROUGHLY, equal_noise, 40) for one in climbs]
            climbs = sorted(climbs, key=_score, reverse=True)[:survivors]
        return self._climb(climbs[0], equal_noise)

    def _climb(self, start: Model | Climb, equal_noise: bool) -> Climb:
        return self.runner.climb(start, self.runner.data.pilot_count, CLOSELY, equal_noise, 100)

    def _white_pilot(self, n_sources: int) -> tuple[Any, Any, Float[np.ndarray, " r"]]:
        """Pilot rows scaled so that the noise is about equal, their weights, and that scale."""
        data = self.runner.data
        pattern = data.units.noise_pattern if self.noise_var is None else self.noise_var
        scale = np.sqrt(np.diag(pattern) if pattern.ndim == 2 else pattern).astype(data.dtype)
        rows, weights = data.pilot(round_up(256 * n_sources, 2**13))
        return rows / scale, weights, scale

    def _call(self, function: Any, *arrays: Any, **static: Any) -> Any:
        return call(self.runner.device, function, *arrays, **static)

    def _key(self, index: int) -> Any:
        return np.random.SeedSequence([self.seed, index]).generate_state(2)

    def _unscaled(self, white: Model, scale: Float[np.ndarray, " r"]) -> Model:
        noise_var = self.noise_var
        if noise_var is None:
            floor = (self.runner.data.units.noise_floor / scale**2).max()
            noise_var = max(white.noise_var, 2 * floor) * scale**2
        return Model(white.mixing * scale[:, None], white.mixture, noise_var, white.offset * scale)

    def _ica_starts(self, n_sources: int) -> Iterator[Model]:
        rows, weights, scale = self._white_pilot(n_sources)
        for index, share in enumerate(_NOISE_SHARES):
            rough = self._call(
                rough_separation,
                self._key(index),
                rows,
                weights,
                np.float32(share),
                n_sources=n_sources,
            )
            tau = rough.tau if self.noise_var is None else rough.tau / rough.noise_var
            normal = standard_normal(n_sources, _FEW_GAUSSIANS, rows.dtype)
            mixture, _ = self._choose_mixtures(rough.sources, weights, tau, normal, _FEW_GAUSSIANS)
            yield self._unscaled(Model(rough.mixing, mixture, rough.noise_var, rough.offset), scale)

    def random_starts(self, n_sources: int) -> Iterator[Model]:
        rows, weights, scale = self._white_pilot(n_sources)
        room = max(
            q for q, most in ((2, math.inf), (3, 7), (_FEW_GAUSSIANS, 4)) if n_sources <= most
        )
        for index in range(_RANDOM_STARTS):
            white = self._call(
                start_from_directions,
                self._key(index),
                rows,
                weights,
                n_sources=n_sources,
                n_gaussians=2,
            )
            yield self._unscaled(white.replace(mixture=pad(white.mixture, room)), scale)

    def free_noise(self, tied: Climb) -> Climb:
        """Give each channel its own noise, unless the evidence prefers equal noise."""
        if self.noise_var is not None or not tied.equal_noise or len(tied.model.mixing) == 1:
            return tied
        free = self._climb(tied.model, equal_noise=False)
        if self.runner.data.units.may_be_equal and evidence(tied) >= evidence(free):
            return tied
        return free

    def alone(self, model: Model) -> tuple[np.ndarray, Any, np.ndarray]:
        """Each source on the pilot as if seen alone: values (S, n), weights, and their noise."""
        rows, weights = self.runner.data.pilot()
        r, tau = self._call(_alone, _with_room(model), Samples(rows))
        return r, weights, tau

    def _refit_mixtures(self, best: Climb) -> Climb:
        """Fit each source's mixture afresh, in every size, and go on while that helps."""
        n_sources = best.model.mixing.shape[1]
        for _ in range(3):
            mixture, changed = self._choose_mixtures(
                *self.alone(best.model), best.model.mixture, _most_gaussians(n_sources)
            )
            if not changed:
                break
            trial = self._climb(best.model.replace(mixture=mixture), best.equal_noise)
            if not _score(trial) > _score(best):
                break
            best = trial
        return best

    def _choose_mixtures(
        self, r: Any, weights: Any, tau: Any, current: Mixture, most: int
    ) -> tuple[Mixture, bool]:
        """For each source, the best of its mixture and of new ones of 2 to `most` Gaussians."""
        room = _most_gaussians(len(tau))
        tried = tuple(size for size in (2, 3, 4, 6, 8) if size <= room)
        current = pad(current, room)
        found, gains, current_gain = self._call(fit_mixtures, r, weights, tau, current, sizes=tried)
        cost = _gaussian_cost(int(weights.sum()))
        scores = np.where(sizes(found) <= most, np.nan_to_num(gains) - cost * sizes(found), -np.inf)
        best = np.arange(len(scores)), scores.argmax(1)
        # A small gain is not worth another run.
        better = (scores[best] > current_gain - cost * sizes(current) + 2) | (sizes(current) < 2)
        mixture = jax.tree.map(
            lambda new, old: np.where(better[:, None], new[best], old), found, current
        )
        room = _FEW_GAUSSIANS if sizes(mixture).max() <= _FEW_GAUSSIANS else room
        return pad(mixture, room), bool(better.any())

    def _split_columns(self, best: Climb) -> Climb:
        """Two sources in nearly one direction pass for one, and leave a spare that explains next
        to nothing. Try the weakest source beside each of the others."""
        model = best.model
        mean, var = source_moments(model.mixture)
        model = rescale(model, mean, np.sqrt(var))
        weakest = (model.mixing**2).sum(0).argmin()
        starts = []
        for other in set(range(len(var))) - {weakest}:
            order = np.where(np.arange(len(var)) == weakest, other, np.arange(len(var)))
            start, nudge = reorder(model, order), 0.1 * model.mixing[:, weakest]
            start.mixing[:, other] = 0.85 * model.mixing[:, other] + nudge
            start.mixing[:, weakest] = 0.5 * model.mixing[:, other] - nudge
            starts.append(start)
        return max(best, self.best_of(starts), key=_score)

    def _split_mixtures(self, best: Climb) -> Climb:
        """With more sources than sensors none can be seen alone, so Gaussians are split instead."""
        for new in range(2, best.model.mixture.weights.shape[1]):
            weights, means, variances = (
                np.array(field) for field in vars(best.model.mixture).values()
            )
            widest = np.arange(len(weights)), (weights * np.sqrt(variances)).argmax(1)
            weights[widest] /= 2
            weights[:, new], variances[:, new] = weights[widest], 1.4 * variances[widest]
            means[:, new] = means[widest] + 0.3 * np.sqrt(variances[widest])
            means[widest] -= 0.3 * np.sqrt(variances[widest])
            variances[widest] *= 0.4
            split = best.model.replace(mixture=Mixture(weights, means, variances))
            trial = self._climb(split, best.equal_noise)
            if not _score(trial) > _score(best):
                break
            best = trial
        return best


def _with_room(model: Model) -> Model:
    return model.replace(mixture=pad(model.mixture, _most_gaussians(model.mixing.shape[1])))


def _most_gaussians(n_sources: int) -> int:
    """Every source pays for the largest mixture, so many sources get fewer Gaussians."""
    return 8 if n_sources <= 16 else _FEW_GAUSSIANS


def _alone(model, samples):
    t = Propagation().tabulate(model)
    return cavities(t, samples), t.sites.tau
