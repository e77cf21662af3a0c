"""Errors against the Cramér-Rao bound, and the coverage of intervals.

python -m benchmarks.uncertainty [--draws 500] [--figure docs/bound.png] [PART ...]
"""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

import bssjax
from benchmarks import machine, peers
from benchmarks.intervals import covered
from bssjax._model.examples import binary_example

SNRS = np.arange(0, 31, 5)
KEY = jax.random.key(0)


def _peer_error(peer, x, truth):
    """Peers cannot know the scale, so their sources are given the true variance."""
    unmixing = peers.timed(peer, x, 2)[0]
    signal = np.cov(x.T) - truth.noise_var * np.eye(2)
    mixing = np.linalg.inv(unmixing) * np.sqrt(abs(np.diag(unmixing @ signal @ unmixing.T)) / 1.01)
    return (
        (np.asarray(bssjax.metrics.match_columns(mixing, truth.mixing)) - truth.mixing) ** 2
    ).mean()


def bound(options):
    """The paper's binary example with its mixture and noise known, and no prior on A."""
    truth = binary_example().truth
    noise_vars = [1.01 * (truth.mixing**2).sum(1).mean() / 10 ** (snr / 10) for snr in SNRS]
    models = [truth.replace(noise_var=noise_var) for noise_var in noise_vars]
    errors = {
        "bound": [
            float(bssjax.cramer_rao_bound(one, 1000, learn=("mixing",)).mean()) for one in models
        ]
    }
    for name, algorithm in {
        "exact EM": bssjax.PenalizedEM(("mixing",), "exact"),
        "JMAP": bssjax.JMAP(),
        "hierarchical JMAP": bssjax.HierarchicalJMAP(),
    }.items():
        start = truth.replace(mixing=np.eye(2))
        study = bssjax.monte_carlo(
            KEY,
            truth,
            algorithm,
            1000,
            options.draws,
            start=start,
            noise_var=noise_vars,
            max_iter=200,
            tol=1e-5,
            history=False,
        )
        errors[name] = study.scores["mixing_error"].mean(1)
    keys = [jax.random.split(jax.random.fold_in(KEY, i))[0] for i in range(options.draws // 5)]
    for peer in ("FastICA", "Picard"):
        errors[peer] = [
            np.mean(
                [
                    _peer_error(peer, np.asarray(bssjax.sample(key, one, 1000).x), one)
                    for key in keys
                ]
            )
            for one in models
        ]

    print("| mean square error in A, dB |", " | ".join(f"{snr} dB" for snr in SNRS), "|")
    print("|---" * (len(SNRS) + 1) + "|")
    figure = Figure((6, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, values in errors.items():
        print(f"| {name} |", " | ".join(f"{value:.1f}" for value in 10 * np.log10(values)), "|")
        style = (
            {"color": "black", "linestyle": "--", "zorder": 3}
            if name == "bound"
            else {"marker": "."}
        )
        ax.plot(
            SNRS, 10 * np.log10(values), label=name.replace("bound", "Cramér-Rao bound"), **style
        )
    ax.set(xlabel="SNR, dB", ylabel="mean square error in A, dB")
    ax.legend(frameon=False)
    if options.figure:
        figure.savefig(options.figure, dpi=90)


def coverage(options):
    keys = jax.random.split(KEY, options.draws)
    mixing, exact, ep = np.mean([covered(key, 2000, ("exact", "ep")) for key in keys], 0)
    print(f"90 % intervals cover A in {mixing:.1%}, and the sources in {exact:.1%} (EP: {ep:.1%})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500, help="the peers get a fifth of them")
    parser.add_argument("--figure", help="where to save the errors against the bound")
    parts = {"bound": bound, "coverage": coverage}
    options = machine.parse_parts(parser, parts)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
