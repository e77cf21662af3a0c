"""`bssjax demo`: the paper's example of two binary sources."""

from collections.abc import Sequence

import jax
import numpy as np

import bssjax
from bssjax._model.examples import Example, binary_example, first_gaussian, source_errors
from bssjax.steps import Algorithm

# Single draws differ by 10 dB and more, and cost little once the fit is compiled.
_N_DRAWS = 100
_N_SAMPLES = 1000

_INTRODUCTION = f"""\
The example of "Bayesian source separation with mixture of Gaussians prior for sources and
Gaussian prior for mixture coefficients": two binary sources and two sensors, at 15 dB.
The paper reports one run of {_N_SAMPLES} samples; ours are medians of {_N_DRAWS} such runs.
"""
_LEGEND = """
The index scores the mixing matrix: lower is better. m_11 and psi_11 are the mean and precision
of one of the sources' Gaussians, truly -1 and 100. As the paper says, EM fails from means of 0."""


def _print_row(name: str, cells: Sequence[str]) -> None:
    print(f"{name:<33}" + "".join(f"{cell:>12}" for cell in cells), flush=True)


def _measure(example: Example, algorithm: Algorithm, draws: Sequence[bssjax.Draw]) -> list[str]:
    truth, start, prior = example
    figures = []
    for draw in draws:
        fit = bssjax.fit(start, draw.x, algorithm, prior)
        index = float(bssjax.metrics.performance_index(fit.model.mixing, truth.mixing))
        error = source_errors(np.asarray(fit.sources), np.asarray(draw.sources)).mean()
        figures.append([index, error, *first_gaussian(fit.model.mixture)])
    index, error, mean, precision = np.median(figures, axis=0)
    best = np.quantile(figures, 0.1, axis=0)[0]
    return [f"{index:.1f}", f"{best:.1f}", f"{error:.4f}", f"{mean:.2f}", f"{precision:.0f}"]


def run() -> None:
    """Print our figures beside the paper's."""
    print(_INTRODUCTION)
    _print_row("", ["index, dB", "best tenth", "source MSE", "m_11", "psi_11"])
    _print_row("the paper: hierarchical JMAP", ["-45", "", "0.0096", "-1", "100"])
    example = binary_example()
    keys = map(jax.random.key, range(_N_DRAWS))
    draws = [bssjax.sample(key, example.truth, _N_SAMPLES) for key in keys]
    jmap = bssjax.HierarchicalJMAP(learn=("mixing", "means", "variances"))
    em = bssjax.PenalizedEM()
    _print_row("hierarchical JMAP, means from 0", _measure(example, jmap, draws))
    _print_row("penalized EM, means from 0", _measure(example, em, draws))
    _print_row("penalized EM, means from +-0.5", _measure(binary_example(0.5), em, draws))
    print(_LEGEND)
