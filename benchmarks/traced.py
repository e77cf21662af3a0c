"""`jit(vmap(estimate))` beside `separate`: accuracy, error bars, the gradient, and many trials.

python -m benchmarks.traced [--draws 10] [PART ...]
"""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import bssjax
from benchmarks import machine, ordered, peers, recordings, scores, suite
from benchmarks.suite import Row

KEY = jax.random.key(0)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def estimate_all(x, n_sources, structure=None, frame=None):
    options = {"structure": structure, "frame": frame}
    return jax.vmap(lambda one: bssjax.estimate(KEY, one, n_sources, **options))(x)


def _scores(trial, found):
    """The angle, the SDR, the cover of 1.645 standard deviations, and whether it converged."""
    sources, var = (one.reshape(trial.sources.shape) for one in (found.sources, found.source_var))
    order, signs, _ = scores.matching(sources, trial.sources)
    covered = abs(sources[:, order] * signs - trial.sources) < 1.645 * var[:, order] ** 0.5
    return *scores.of_result(trial, found), covered.mean(), found.converged


def _compare(name, trials, extent=(-1,), structure=None, frame=None):
    """A draw fails if it does not converge, or is a degree over twice the other's median angle."""
    n_sources = trials[0].mixing.shape[1]
    x = np.array([trial.x.reshape(*extent, trial.x.shape[1]) for trial in trials])
    batch = jax.device_get(estimate_all(np.float32(x), n_sources, structure, frame))
    both = np.array(
        [
            [
                _scores(trial, jax.tree.map(lambda leaf, index=index: leaf[index], batch)),
                _scores(trial, bssjax.separate(x[index], n_sources, structure=structure)),
            ]
            for index, trial in enumerate(trials)
        ]
    )
    medians = np.median(both, 0)
    failed = (both[..., 0] > 2 * medians[::-1, 0] + 1) | (both[..., 3] == 0)
    machine.row(
        name,
        *(f"{angle:.2f} / {sdr:.1f}" for angle, sdr, *_ in medians),
        ", ".join(f"{share:.1f}" for share in 100 * both[..., 2].mean(0)),
        ", ".join(map(str, failed.sum(0))),
    )


def _header():
    machine.table("angle / SDR", "`estimate`", "`separate`", "cover of each, %", "failed draws")


def simulated(options):
    _header()
    for row in (row for row in suite.ROWS + suite.FLAWED_ROWS if options.rows in str(row)):
        long = row.n_samples * row.n_sources > 50_000
        _compare(row, list(map(row.draw, range(options.long_draws if long else options.draws))))


def recorded(options):
    if recordings.folder() is None:
        return print("skipped: set BSSJAX_DATA to the folder of public recordings")
    _header()
    for name, sources in (("speech", recordings.speech()), ("pictures", recordings.pictures())):
        size = sources.shape[1]
        for snr in (10, 20, 40):
            generators = (np.random.default_rng([i, snr]) for i in range(options.long_draws))
            trials = [suite.mix(rng, sources, size, snr) for rng in generators]
            _compare(f"{name}, {size}x{size}, {snr} dB", trials)


def structured(options):
    """At the frame lengths that `separate` chooses most often."""
    if recordings.folder() is None:
        return print("skipped: set BSSJAX_DATA to the folder of public recordings")
    _header()
    for name, sources, snrs, *layout in (
        ("speech", recordings.speech(), (0, 10, 20), (-1,), "time", 256),
        ("pictures", ordered.pictures(), (10, 20, 40), (256, 256), "image", 16),
    ):
        for snr in snrs:
            generators = map(np.random.default_rng, range(options.long_draws))
            trials = [suite.mix(rng, sources, sources.shape[1], snr) for rng in generators]
            _compare(f"{name}, {snr} dB, with `structure`", trials, *layout)


def gradient(options):
    """The slope of a function of the sources and of A, along a random change of x."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(1000, 3))

    @jax.jit
    @jax.value_and_grad
    def loss(x):
        found = bssjax.estimate(KEY, x, 3)
        return (jnp.tanh(found.sources) * weights).sum() + (found.model.mixing * weights[:3]).sum()

    machine.table("error against central differences", "median", "worst", "draws within 1 %")
    with jax.enable_x64(True):
        for row in (Row(kind, 3, 3, snr, 1000) for kind in suite.KINDS for snr in (10, 30)):
            errors = []
            for x in (row.draw(index).x for index in range(options.long_draws)):
                step = 1e-6 * rng.normal(size=x.shape)
                change = (loss(x + step)[0] - loss(x - step)[0]) / 2
                errors.append(abs(float((loss(x)[1] * step).sum() / change) - 1))
            count = f"{np.less(errors, 0.01).sum()} of {len(errors)}"
            machine.row(row, f"{np.median(errors):.0e}", f"{max(errors):.0e}", count)


def trials(options):
    """The loops run a tenth of the trials, and their times are scaled."""
    drawn = [Row("mixed", 3, 3, 10, 1000).draw(index) for index in range(options.trials)]
    x, some, found = np.float32([trial.x for trial in drawn]), drawn[: len(drawn) // 10], {}

    def batched():
        found[0] = np.asarray(estimate_all(x, 3).model.mixing)

    def looped():
        results = [bssjax.separate(trial.x) for trial in some]
        found[1] = [one.model.mixing for one in results]
        return [one.sources for one in results]

    def picard():
        found[2] = [np.linalg.inv(peers.timed("Picard", trial.x, 3)[0]) for trial in some]

    first, after = machine.race(batched, looped, picard, repeats=options.repeats)
    machine.table(f"{len(x):,} trials", "seconds", "`estimate` takes", "median angle", "compiles")
    for index, name in enumerate(("`jit(vmap(estimate))`", "a loop of `separate`", "Picard")):
        seconds = after[index] * len(x) / len(found[index])
        pairs = zip(found[index], some, strict=False)
        angle = np.median([scores.angles(mixing, trial.mixing).mean() for mixing, trial in pairs])
        compiling = f"{max(first[index] - after[index], 0):.0f} s"
        machine.row(name, f"{seconds:.1f}", f"{after[0] / seconds:.2f}x", f"{angle:.2f}", compiling)


def main():
    parts = {part.__name__: part for part in (simulated, recorded, structured, gradient, trials)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--long-draws", type=int, default=3, help="where a draw takes seconds")
    parser.add_argument("--rows", default="", help="only the rows with this in their name")
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=3)
    options = machine.parse_parts(parser, parts)
    warnings.simplefilter("ignore", bssjax.SeparationWarning)
    for name in options.parts:
        print(f"\n## {name}\n", flush=True)
        parts[name](options)


if __name__ == "__main__":
    main()
