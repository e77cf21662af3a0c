"""Speed beside the peers: medians from one run on one machine, with compilation shown apart.

python -m benchmarks.speed [PART ...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import numpy as np

import bssjax
from benchmarks import machine, passes, peers, recordings, scores, suite
from bssjax._model.examples import binary_example
from tests import reference


def exact_pass():
    for n_sources, n_gaussians, target in ((2, 2, 15), (4, 3, 50)):
        compiling, (tuned, plain), agreement = passes.against_plain(n_sources, n_gaussians)
        machine.row(
            f"exact pass against a plain `vmap`, n = {n_sources}, q = {n_gaussians}",
            f"{target}x faster",
            f"**{plain / tuned:.0f}x**: {tuned:.0f} against {plain:.0f} ns a sample; compiles in "
            f"{compiling[0]:.1f} s; log-likelihoods differ by {agreement:.0e}",
        )
    for n_sources, n_gaussians in ((4, 3), (4, 4)):
        tuned, ideal = passes.against_peak(n_sources, n_gaussians)
        machine.row(
            f"exact pass against its arithmetic at the peak rate, K = {n_gaussians**n_sources}",
            "within 2x",
            f"**{tuned / ideal:.1f}x**: {tuned:.0f} against {ideal:.0f} ns a sample",
        )


def _race_picard(x):
    """bssjax's first time, its and Picard's medians, and what each found. Sources are included."""
    found = {}

    def ours():
        found["ours"] = bssjax.separate(x)
        return found["ours"].sources

    def theirs():
        found["theirs"] = peers.timed("Picard", x, x.shape[1])[0]

    first, after = machine.race(ours, theirs)
    return first[0], *after, found["ours"], found["theirs"]


def eeg():
    if recordings.folder() is None:
        return machine.row("32-channel EEG", "", "skipped: set BSSJAX_DATA")
    x = recordings.eeg()
    _, after, picard_time, result, picard = _race_picard(x)
    ours, picard = (
        recordings.information_reduction(x, unmixing)
        for unmixing in (np.linalg.inv(result.model.mixing), picard)
    )
    machine.row(
        "32-channel EEG, compiled, against Picard",
        "0.5x its time",
        f"**{after / picard_time:.1f}x**: {after:.1f} s for {ours:.2f} bits, against "
        f"{picard_time:.1f} s for {picard:.2f} bits",
    )


def million():
    trial = suite.Row("mixed", 4, 4, 10, 1_000_000).draw(0)
    first, after, picard_time, result, picard = _race_picard(trial.x)
    angles = scores.of_result(trial, result)[0], scores.of_unmixing(trial, picard)[0]
    machine.row(
        "mixed 4x4, 10 dB, T = 1,000,000, compiled, against Picard",
        "1x its time, 0.1x its angle",
        f"**{after / picard_time:.1f}x**: {after:.1f} s for {angles[0]:.2f} degrees, against "
        f"{picard_time:.1f} s for {angles[1]:.2f}; compiles in {first - after:.0f} s",
    )


def trials(count=1000, looped=100):
    """The loops run `looped` of the trials, and their times are scaled up."""
    truth, start, prior = binary_example(0.5)
    rng = np.random.default_rng(0)
    draws = [reference.draw(rng, reference.parameters(truth), 1000)[0] for _ in range(looped)]
    found = {}

    def ours():
        options = {"start": start, "prior": prior, "history": False, "progress": False}
        found["ours"] = bssjax.monte_carlo(
            jax.random.key(0), truth, bssjax.PenalizedEM(), 1000, count, **options
        )

    def numpy_loop():
        found["NumPy"] = []
        for x, n_iter in zip(draws, found["ours"].n_iter, strict=False):
            fitted = reference.parameters(start)
            for _ in range(n_iter):
                fitted = reference.penalized_em_iteration(
                    fitted, x, reference.Prior(*vars(prior).values())
                )
            found["NumPy"].append(fitted.mixing)

    def fastica_loop():
        found["FastICA"] = [np.linalg.inv(peers.fastica(x, 2)) for x in draws]

    first, after = machine.race(ours, numpy_loop, fastica_loop)
    numpy_time, fastica_time = after[1:3] * count / looped
    our_angle = found["ours"].median("angle")
    angle = {
        name: np.median([scores.angles(one, truth.mixing).mean() for one in found[name]])
        for name in ("NumPy", "FastICA")
    }
    machine.row(
        "1,000 trials of penalized EM, against a NumPy loop",
        "30x faster",
        f"**{numpy_time / after[0]:.0f}x**: {after[0]:.1f} s for {our_angle:.2f} "
        f"degrees, against {numpy_time:.0f} s for {angle['NumPy']:.2f}; compiles in "
        f"{first[0] - after[0]:.0f} s",
    )
    machine.row(
        "the same, against a loop of FastICA",
        "0.5x its time",
        f"**{after[0] / fastica_time:.1f}x**: against {fastica_time:.1f} s for "
        f"{angle['FastICA']:.2f} degrees",
    )


def _script(cache, shape, n_sources, call):
    """The seconds of a whole process, and of the call in it, once all is imported."""
    imports = "bssjax" if "bssjax" in call else "sklearn.decomposition as sk"
    code = f"""
import time, numpy as np, {imports}
rng = np.random.default_rng(0)
x = rng.laplace(size=({shape[0]}, {n_sources})) @ rng.normal(size=({n_sources}, {shape[1]}))
x += rng.normal(0, 0.1 * {n_sources}**0.5, x.shape)
began, n = time.perf_counter(), {n_sources}
{call}
print(time.perf_counter() - began)"""
    environment = os.environ | {"BSSJAX_CACHE": str(cache)}
    began = time.perf_counter()
    inside = subprocess.check_output([sys.executable, "-c", code], env=environment)
    return time.perf_counter() - began, float(inside)


_OURS = "bssjax.separate(x, n).sources"
_FASTICA = "sk.FastICA(n, random_state=0).fit_transform(x)"


def scripts():
    times = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            runs = (20_000, _OURS), (20_000, _OURS), (13_000, _OURS), (20_000, _FASTICA)
            times.append([_script(cache, (size, 5), 5, call)[0] for size, call in runs])
    *ours, theirs = np.median(times, 0)
    names = "a whole script on 20,000 x 5, empty cache, against FastICA's", "in a second process"
    for name, target, one in zip((*names, "with another length"), (4, 1.7, 1.7), ours, strict=True):
        machine.row(
            name, f"{target}x", f"**{one / theirs:.1f}x**: {one:.1f} against {theirs:.1f} s"
        )


def many_channels():
    with tempfile.TemporaryDirectory() as cache:
        calls = [_OURS, _FASTICA] * 4
        times = [_script(cache, (50_000, 306), 20, call)[1] for call in calls]
    ours, theirs = np.median(times[2::2]), np.median(times[3::2])
    machine.row(
        "306 channels, 20 sources, T = 50,000, second process, against FastICA's fit",
        "1x",
        f"**{ours / theirs:.1f}x**: {ours:.1f} against {theirs:.1f} s",
    )


def paper_claims():
    truth, start, prior = binary_example(0.5)
    short, long = (bssjax.sample(jax.random.key(0), truth, size).x for size in (10**5, 10**6))
    joint = bssjax.HierarchicalJMAP(learn=("mixing", "means", "variances"))
    runs = (bssjax.PenalizedEM(), short), (bssjax.PenalizedEM(), long), (joint, short)
    works = [
        lambda run=run: bssjax.fit(start, run[1], run[0], prior, max_iter=30, tol=0) for run in runs
    ]
    _, (em, em_long, jmap) = machine.race(*works)
    machine.row(
        "penalized EM at T = 1,000,000 against 100,000",
        "10x (the paper)",
        f"**{em_long / em:.1f}x**",
    )
    machine.row(
        "section IV's JMAP against penalized EM, T = 100,000",
        "1x (the paper: 0.5x)",
        f"**{jmap / em:.1f}x**",
    )


def main():
    parts = (exact_pass, eeg, million, trials, scripts, many_channels, paper_claims)
    parts = {part.__name__: part for part in parts}
    options = machine.parse_parts(argparse.ArgumentParser(description=__doc__), parts)
    warnings.simplefilter("ignore")
    print("\n| work | target | measured |\n|---|---|---|")
    for name in options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
