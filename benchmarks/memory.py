"""Memory: of gradients, of many trials, and of a recording that is streamed from a file.

python -m benchmarks.memory [--samples 100000000] [PART ...]
"""

import argparse
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import jax
import numpy as np

import bssjax
from benchmarks import machine, scores, suite
from bssjax._inference.ep import Propagation
from bssjax._model.examples import binary_example
from bssjax._recording.prepared import Prepared, Request
from bssjax._search.passes import Passes


def gradients(options):
    """XLA's own account of the working memory of a compiled gradient with respect to x."""
    _, start, prior = binary_example(0.5)
    algorithm, x = bssjax.PenalizedEM(expectation="exact"), np.zeros((100_000, 2), np.float32)
    print("| MB, for T = 100,000 | 10 iterations | 1,000 iterations |\n|---|---|---|")
    for gradient in ("unrolled", "implicit"):
        sizes = []
        for max_iter in (10, 1000):

            def loss(x, max_iter=max_iter, gradient=gradient):
                fit = bssjax.fit(start, x, algorithm, prior, max_iter=max_iter, gradient=gradient)
                return fit.model.mixing.sum()

            sizes.append(
                jax.jit(jax.grad(loss)).lower(x).compile().memory_analysis().temp_size_in_bytes
            )
        print(f"| {gradient} | {sizes[0] / 1e6:.2f} | {sizes[1] / 1e6:.2f} |", flush=True)


def _trials():
    truth, start, prior = binary_example(0.5)
    study = bssjax.monte_carlo(
        jax.random.key(0), truth, bssjax.PenalizedEM(), 1000, 10_000, start=start, prior=prior
    )
    return study.median("index"), machine.peak_megabytes()


def trials(options):
    index, peak = machine.in_new_process(_trials)
    print(f"10,000 trials with histories: peak of {peak:.0f} MB; median index {index:.1f} dB")


def _watch_allocation(peaks):
    """Resident memory apart from pages of mapped files, which the system can drop. Linux only."""
    while True:
        peaks.append(int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]))
        time.sleep(0.02)


def _separate_file(folder):
    peaks = []
    threading.Thread(target=_watch_allocation, args=(peaks,), daemon=True).start()
    began = time.perf_counter()
    result = bssjax.separate(np.load(folder / "x.npy", mmap_mode="r"), out=folder / "sources.npy")
    return result.model, result.n_iter, time.perf_counter() - began, max(peaks) / 1e3


def _pass_seconds(x):
    """One streamed pass with a fixed model, in the units that `separate` fits in."""
    data = Prepared(x, range(4), 0, Request())
    data.streams = True
    model = bssjax.Model(np.eye(4), bssjax.Mixture.pam(4, 4, 0.1), 0.1, np.zeros(4))
    engine = Propagation(adaptive=True)
    tables = jax.jit(engine.tabulate)(jax.tree.map(np.float32, model))
    with closing(Passes(data, jax.devices())) as passes:
        one_pass, _ = passes.plan(engine, tables, 16, None)
        return machine.race(lambda: one_pass(tables), repeats=1)[1][0]


def streaming(options):
    piece = 10**6
    mixing = suite.Row("mixed", 4, 4, 10).draw(0).mixing
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        x = np.lib.format.open_memmap(folder / "x.npy", "w+", np.float32, (options.samples, 4))
        for first in range(0, len(x), piece):
            sources = suite.draw_sources(rng, "mixed", 4, len(x[first : first + piece]))
            clean = suite.standardize(sources) @ mixing.T
            x[first : first + piece] = clean + rng.normal(0, (clean.var() / 10) ** 0.5, clean.shape)
        x.flush()
        model, n_passes, seconds, peak = machine.in_new_process(_separate_file, folder)
        print(
            f"T = {len(x):,}: allocates {peak:.0f} MB at most; {n_passes} passes over the file; "
            f"{seconds:.0f} s in all; {scores.angles(model.mixing, mixing).mean():.3f} degrees",
            flush=True,
        )
        for size in (size for size in (10**6, 10**7, 10**8) if size <= len(x)):
            print(f"a pass over {size:,}: {_pass_seconds(x[:size]) / size * 1e9:.0f} ns a sample")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10**8, help="needs 32 bytes of disk each")
    parts = {part.__name__: part for part in (gradients, trials, streaming)}
    options = machine.parse_parts(parser, parts)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
