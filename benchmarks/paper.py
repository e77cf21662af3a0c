"""The paper's examples over many draws, beside FastICA, Picard and EASI.

Run `python -m benchmarks.paper`. It prints Markdown tables, and exits with 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

import bssjax
from benchmarks import easi, peers
from bssjax import metrics, steps
from bssjax._model.examples import (
    Example,
    binary_example,
    first_gaussian,
    qam_example,
    source_errors,
)

N_SAMPLES = 1000
N_EASI_SAMPLES = 6000
N_ITERATIONS = 100
# Draws fitted by one call: more would only fall out of the cache.
BATCH = 25

Target = tuple[str, str, bool]


class Runs(NamedTuple):
    """One algorithm's results, with draws first."""

    index: np.ndarray  # (draws, iterations), in dB
    label_error: np.ndarray  # (draws, iterations)
    sources: np.ndarray
    mixture: bssjax.Mixture


def simulate(seed: int, truth: bssjax.Model, n_draws: int, n_samples: int) -> bssjax.Draw:
    keys = jax.random.split(jax.random.key(seed), n_draws)
    return jax.device_get(jax.vmap(lambda key: bssjax.sample(key, truth, n_samples))(keys))


def _watch(mixing: jax.Array, draw: bssjax.Draw, model: bssjax.Model) -> tuple[jax.Array, ...]:
    labels, n_gaussians = steps.classify(model, draw.x), model.mixture.weights.shape[1]
    error = metrics.label_error(labels, draw.labels, n_gaussians)
    return metrics.performance_index(model.mixing, mixing), error


@jax.jit(static_argnames="algorithm")
def _fit_batch(
    algorithm: steps.Algorithm, example: Example, keys: jax.Array, draws: bssjax.Draw
) -> Runs:
    def fit_one(key: jax.Array, draw: bssjax.Draw) -> Runs:
        truth, start, prior = example
        monitor = Partial(_watch, truth.mixing, draw)
        fit = bssjax.fit(
            start,
            draw.x,
            algorithm,
            prior,
            max_iter=N_ITERATIONS,
            tol=1e-6,
            key=key,
            monitor=monitor,
        )
        return Runs(*fit.history.monitor, fit.sources, fit.model.mixture)

    return jax.vmap(fit_one)(keys, draws)


def take(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def fit_all(algorithm: steps.Algorithm, example: Example, draws: bssjax.Draw) -> Runs:
    n_draws = len(draws.x)
    keys = np.asarray(jax.random.key_data(jax.random.split(jax.random.key(1), n_draws)))
    batches = []
    for first in range(0, n_draws, BATCH):
        chosen = np.arange(first, first + BATCH) % n_draws  # one shape, so one compilation
        batches.append(_fit_batch(algorithm, example, keys[chosen], take(draws, chosen)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n_draws], *batches)


def index_of(mixings: np.ndarray, truth: bssjax.Model) -> np.ndarray:
    return np.asarray(jax.vmap(metrics.performance_index, (0, None))(mixings, truth.mixing))


def errors_of(sources: Iterable[np.ndarray], draws: bssjax.Draw) -> np.ndarray:
    pairs = zip(sources, draws.sources, strict=True)
    return np.array([source_errors(*pair).mean() for pair in pairs])


def holds_from(holds: np.ndarray) -> np.ndarray:
    """For each draw, the iteration from which `holds` (draws, iterations) stays true, or inf."""
    n_last = np.cumprod(holds[:, ::-1], axis=1).sum(1)
    return np.where(n_last > 0, holds.shape[1] - n_last + 1, np.inf)


def share(holds: np.ndarray) -> str:
    return f"{100 * holds.mean():.1f} %"


def describe_index(index: np.ndarray) -> list[str]:
    return [f"{np.median(index):.1f}", f"{np.quantile(index, 0.1):.1f}", share(index < -30)]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join([*row, *[""] * (len(header) - len(row))]) + " |", flush=True)


def peer_row(name: str, truth: bssjax.Model, draws: bssjax.Draw) -> list[str]:
    unmixings = np.array([peers.timed(name, x, 2)[0] for x in draws.x])
    sources = draws.x @ unmixings.mT
    errors = [metrics.mse(*pair) for pair in zip(sources, draws.sources, strict=True)]
    index = index_of(np.linalg.inv(unmixings), truth)
    return [name, *describe_index(index), f"{np.median(errors):.4f}, rescaled"]


def print_convergence(runs: dict[str, Runs]) -> None:
    rows = []
    for name, run in runs.items():
        settled = holds_from(abs(run.index - run.index[:, -1:]) < 1)
        clean = holds_from(run.label_error < 0.5 / (2 * N_SAMPLES))
        at_30 = f"{np.median(run.index[:, 29]):.1f}"
        settling = [f"{np.median(settled):.0f}", share(settled <= 30)]
        rows.append([name, at_30, *settling, f"{np.median(clean):.0f}", share(clean <= 15)])
    header = ["method", "index at iteration 30", "within 1 dB of its end from", "draws by 30"]
    print_table("Convergence", [*header, "no label errors from", "draws by 15"], rows)


def run_binary(draws: bssjax.Draw) -> list[Target]:
    example = binary_example()
    learning = bssjax.HierarchicalJMAP(learn=("mixing", "means", "variances"))
    runs = {
        "hierarchical JMAP, means from 0": fit_all(learning, example, draws),
        "penalized EM, means from 0": fit_all(bssjax.PenalizedEM(), example, draws),
        "penalized EM, means from ±0.5": fit_all(bssjax.PenalizedEM(), binary_example(0.5), draws),
    }
    errors = {name: errors_of(run.sources, draws) for name, run in runs.items()}
    rows = [["the paper's one run of hierarchical JMAP", "-45", "", "", "0.0096", "-1", "100"]]
    for name, run in runs.items():
        gaussians = [first_gaussian(take(run.mixture, draw)) for draw in range(len(draws.x))]
        mean, precision = np.median(gaussians, axis=0)
        figures = [f"{np.median(errors[name]):.4f}", f"{mean:.2f}", f"{precision:.1f}"]
        rows.append([name, *describe_index(run.index[:, -1]), *figures])
    symbols = 2.0 * draws.labels - 1
    limit = index_of((np.linalg.pinv(symbols) @ draws.x).mT, example.truth)
    rows.append(["the limit: least squares on the true symbols", *describe_index(limit)])
    rows += [peer_row(name, example.truth, draws) for name in ("FastICA", "Picard")]
    header = ["method", "index, dB", "best tenth", "under -30 dB", "source MSE", "m_11", "psi_11"]
    print_table("Two binary sources (sections IV and V)", header, rows)

    jmap, from_zero, from_half = (run.index[:, -1] for run in runs.values())
    jmap_error, _, em_error = errors.values()
    print(
        f"\nHierarchical JMAP reaches the paper's index in {share(jmap <= -45)} of draws, and its "
        f"MSE in {share(jmap_error <= 0.00955)}; the limit reaches that index in "
        f"{share(limit <= -45)}."
    )
    print_convergence({name: run for name, run in runs.items() if "EM, means from 0" not in name})
    index, gap, error = (
        np.median(jmap),
        np.median(from_half) - np.median(limit),
        np.median(em_error),
    )
    good, lucky = jmap < -30, from_zero < -30
    return [
        ("hierarchical JMAP: index at most -38 dB", f"{index:.1f}", index <= -38),
        ("hierarchical JMAP: 90 % under -30 dB", share(good), good.mean() >= 0.9),
        ("EM from 0: no draw under -30 dB", share(lucky), not lucky.any()),
        ("EM from ±0.5: within 0.3 dB of the limit", f"{gap:+.2f}", abs(gap) <= 0.3),
        ("EM from ±0.5: source MSE at most 0.0075", f"{error:.4f}", error <= 0.0075),
    ]


def run_easi(truth: bssjax.Model, x: np.ndarray) -> None:
    """EASI with the best step of each kind, chosen on draws of its own, and with the largest."""
    pilot = simulate(2, truth, 100, N_EASI_SAMPLES).x

    def score(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return index_of(np.linalg.inv(easi.easi(x, sizes)), truth)

    rows = []
    for candidates in (easi.constant_steps(N_EASI_SAMPLES), easi.decreasing_steps(N_EASI_SAMPLES)):
        medians = {name: np.median(score(pilot, sizes)) for name, sizes in candidates.items()}
        best = min(medians, key=medians.get)
        for name in dict.fromkeys([best, list(candidates)[-1]]):
            index = score(x, candidates[name])
            label = f"{name} (best of {len(candidates)})" if name == best else name
            rows.append([label, f"{np.median(index):.1f}", share(index > -35)])
    print_table("EASI after 6,000 samples", ["step", "index, dB", "draws above -35 dB"], rows)


def run_qam(n_draws: int) -> list[Target]:
    example = qam_example()
    draws = simulate(3, example.truth, n_draws, N_SAMPLES)
    labels = jax.vmap(lambda x: steps.classify(example.truth, x))(draws.x)
    floor = np.median((np.asarray(labels) != draws.labels).mean((1, 2)))
    rows, targets = [], []
    algorithms = {"JMAP": bssjax.JMAP(), "hierarchical JMAP": bssjax.HierarchicalJMAP()}
    for name, algorithm in algorithms.items():
        run = fit_all(algorithm, example, draws)
        # The algorithm's own decisions: the symbol nearest to each of its sources.
        decided = abs(run.sources[..., None] - example.truth.mixture.means[0]).argmin(-1)
        wrong = np.median((decided != draws.labels).mean((1, 2)))
        rows.append([name, *describe_index(run.index[:, -1]), f"{100 * wrong:.1f} %"])
        target = f"{name} on QAM-16: within 1 point of the true model's errors"
        targets.append((target, f"{100 * (wrong - floor):+.1f}", wrong - floor <= 0.01))
    rows.append(["the true model", "", "", "", f"{100 * floor:.1f} %"])
    rows += [peer_row(name, example.truth, draws)[:4] for name in ("FastICA", "Picard")]
    header = ["method", "index, dB", "best tenth", "under -30 dB", "wrong symbols"]
    print_table("QAM-16 (sections II and III)", header, rows)
    return targets


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="default: %(default)s")
    n_draws = parser.parse_args(argv).draws
    if n_draws < 1:
        parser.error("--draws must be at least 1")
    print(f"Medians of {n_draws} draws of {N_SAMPLES} samples; JAX {jax.__version__}, float32.")
    truth = binary_example().truth
    long_draws = simulate(0, truth, n_draws, N_EASI_SAMPLES)
    targets = run_binary(take(long_draws, np.s_[:, :N_SAMPLES]))
    run_easi(truth, long_draws.x)
    targets += run_qam(n_draws)
    rows = [(name, figure, "met" if met else "MISSED") for name, figure, met in targets]
    print_table("Targets", ["target", "measured", "verdict"], rows)
    return int(not all(met for _, _, met in targets))


if __name__ == "__main__":
    sys.exit(main())
