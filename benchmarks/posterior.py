"""`sample_models`: its calibration, its intervals beside the mode's, and its speed.

python -m benchmarks.posterior [--entries 120] [--problems 200] [--rows TEXT] [--each] [PART ...]

All of it takes over an hour of CPU.
"""

import argparse
import functools
import re
import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import bssjax
from benchmarks import machine, scores
from benchmarks.suite import Row

ROWS = [
    Row(kind, size, size, snr, n_samples)
    for size, n_samples in ((2, 300), (3, 1000), (4, 2000))
    for snr in (10, 30)
    for kind in ("Laplace", "uniform", "mixed")
]
CENTRE = np.array([[1, -0.6], [0.4, 1]])
PRIOR = bssjax.ModelPrior(
    mixing_mean=CENTRE,
    mixing_var=0.02,
    variance_shape=3.0,
    variance_rate=0.6,
    noise_shape=2.0,
    noise_mean=0.1,
    offset_mean=0.0,
    offset_var=0.25,
    weight_count=4.0,
    mean_var=1.0,
)
N_BINS = 10


def from_prior(rng, n_samples):
    """A model and its samples, with NumPy alone."""
    mixing = rng.normal(CENTRE, PRIOR.mixing_var**0.5)
    weights = rng.dirichlet([PRIOR.weight_count] * 2, 2)
    means = rng.normal(0, PRIOR.mean_var**0.5, (2, 2))
    variances = 1 / rng.gamma(PRIOR.variance_shape, 1 / PRIOR.variance_rate, (2, 2))
    noise_var = rng.gamma(PRIOR.noise_shape, PRIOR.noise_mean / PRIOR.noise_shape)
    offset = rng.normal(0, PRIOR.offset_var**0.5, 2)
    labels = [0, 1], (rng.random((n_samples, 2)) < weights[:, 1]).astype(int)
    x = rng.normal(
        rng.normal(means[labels], variances[labels] ** 0.5) @ mixing.T + offset, noise_var**0.5
    )
    return bssjax.Model(mixing, bssjax.Mixture(weights, means, variances), noise_var, offset), x


def _ranked(model):
    """What does not depend on the order of a source's Gaussians."""
    mean, var = model.mixture.moments()
    found = {f"A[{i}, {j}]": model.mixing[..., i, j] for i, j in np.ndindex(2, 2)}
    found |= {"noise": model.noise_var, "offset[0]": model.offset[..., 0]}
    return found | {"a source's mean": mean[..., 0], "its variance": var[..., 0]}


@jax.jit
def _draw(key, x):
    mixture = bssjax.Mixture([[0.5, 0.5]] * 2, [[-0.6, 0.6]] * 2, [[0.3, 0.3]] * 2)
    start = bssjax.Model(CENTRE, mixture, PRIOR.noise_mean)
    prior = bssjax.Prior(CENTRE, PRIOR.mixing_var, PRIOR.variance_shape, PRIOR.variance_rate)
    learn = "mixing", "means", "variances"
    start = bssjax.fit(start, x, bssjax.PenalizedEM(learn=learn), prior, max_iter=20).model
    return bssjax.sample_models(key, start, x, PRIOR, n_draws=250, n_chains=2)


def calibration(options):
    """The rank of the truth among 49 draws, every tenth, is uniform if they are the posterior's."""
    ranks, n_mixed = [], 0
    for index in range(options.problems):
        truth, x = from_prior(np.random.default_rng(index), 50)
        draws = jax.device_get(_draw(jax.random.key(index), np.float32(x)))
        drawn, n_mixed = _ranked(draws.models), n_mixed + draws.converged
        ranks.append(
            [(drawn[k].ravel()[10::10] < true).sum() for k, true in _ranked(truth).items()]
        )
    machine.table(f"{len(ranks)} problems", f"ranks in {N_BINS} bins", "p of chi-squared")
    for name, column in zip(drawn, np.transpose(ranks), strict=True):
        counts = np.bincount(column * N_BINS // 50, minlength=N_BINS)
        machine.row(name, " ".join(map(str, counts)), f"{stats.chisquare(counts).pvalue:.2f}")
    print(f"\nThe chains mixed in {n_mixed}.")


def _unit(mixing):
    return mixing / np.linalg.norm(mixing, axis=-2, keepdims=True)


def _covered(drawn, truth):
    low, high = np.quantile(drawn, [0.05, 0.95], (0, 1))
    return ((low < truth) & (truth < high)).mean()


def compare(trial):
    """The figures of one blind run, for the draws and for the mode."""
    result = bssjax.separate(trial.x)
    draws = result.sample_models()
    sources, var = draws.sources(), draws.source_var()
    order, signs, _ = scores.matching(sources, trial.sources)
    mixing = draws.models.mixing[..., order] * signs
    inside = abs(sources[:, order] * signs - trial.sources) < 1.645 * var[:, order] ** 0.5
    angle, sdr = scores.of_result(trial, result)
    return {
        "cover": _covered(_unit(mixing), _unit(trial.mixing)),
        "raw cover": _covered(mixing, trial.mixing),
        "source cover": inside.mean(),
        "width": (var**0.5).mean() / (result.source_var**0.5).mean(),
        "angle": scores.angles(mixing.mean((0, 1)), trial.mixing).mean(),
        "mode's angle": angle,
        "sdr": scores.sdr(sources, trial.sources),
        "mode's sdr": sdr,
        "r_hat": max(map(np.max, draws.r_hat.values())),
        "ess": draws.ess["mixing"].min(),
        "divergent": draws.diverged.mean(),
    }


def intervals(options):
    covers, errors = ("unit columns, %", "A, %", "sources, %"), ("angle", "worst angle", "SDR")
    machine.table("draws / mode", "runs", *covers, "width", *errors, "mixed", "divergent, %")
    for row in (row for row in ROWS if re.search(options.rows, str(row))):
        runs = []
        for index in range(-(-options.entries // row.n_sources**2)):
            runs.append(compare(row.draw(index)))
            if options.each:
                print(index, {name: round(float(one), 3) for name, one in runs[-1].items()})
        each = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        mean = {name: values.mean() for name, values in each.items()}
        machine.row(
            row,
            len(runs),
            f"{100 * mean['cover']:.0f} ± {100 * stats.sem(each['cover']):.0f}",
            f"{100 * mean['raw cover']:.0f}",
            f"{100 * mean['source cover']:.0f}",
            f"{mean['width']:.2f}",
            "{:.2f} / {:.2f}".format(mean["angle"], mean["mode's angle"]),
            "{:.1f} / {:.1f}".format(each["angle"].max(), each["mode's angle"].max()),
            "{:.1f} / {:.1f}".format(mean["sdr"], mean["mode's sdr"]),
            ((each["r_hat"] < 1.05) & (each["ess"] > 200)).sum(),
            f"{100 * mean['divergent']:.2f}",
        )


@functools.partial(jax.jit, static_argnums=3)
def plain_nuts(key, model, x, n_draws=500):
    """A's draws from one chain of blackjax's NUTS with its own warm-up and a dense metric. It has
    weak priors on the logs, and a soft constraint on each source's mean and variance."""
    present = model.mixture.weights > 0

    def to_model(free):
        mixing, logits, means, log_vars, log_noise, offset = free
        weights = jax.nn.softmax(logits, 1, where=present)
        mixture = bssjax.Mixture(weights, means, jnp.exp(log_vars))
        return bssjax.Model(mixing, mixture, jnp.exp(log_noise), offset)

    def log_density(free):
        mean, var = to_model(free).mixture.moments()
        total = bssjax.log_likelihood(to_model(free), x, expectation="exact")
        total -= len(x) * (mean**2 + jnp.log(var) ** 2).sum() / 2
        total -= ((free[1] ** 2).sum() + (free[2] ** 2).sum() / 4) / 2
        return total - (((free[3] + 1) ** 2).sum() + ((free[4] + 4) ** 2).sum()) / 8

    weights, means, variances = vars(model.mixture).values()
    logs = [jnp.log(one + 1e-3) for one in (weights, variances, model.noise_var)]
    free = model.mixing, logs[0], means, *logs[1:], model.offset
    first, second = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
    (state, tuned), _ = warmup.run(first, free, 400)

    def step(state, key):
        state, _ = blackjax.nuts(log_density, **tuned).step(key, state)
        return state, to_model(state.position)

    models = jax.lax.scan(step, state, jax.random.split(second, n_draws))[1]
    return models.mixing * jnp.sqrt(jax.vmap(bssjax.Mixture.moments)(models.mixture)[1])[:, None]


def speed(options):
    """Each is timed once compiled, with its warm-up, by its least effective entry of A."""
    machine.table("draw", "first call, s", "draws / s", "plain NUTS", "ratio")
    for index in range(options.timed):
        x = np.float32(Row("mixed", 3, 3, 10, 1000).draw(index).x)
        result, found = bssjax.separate(x), {}
        model = jax.tree.map(np.float32, result.model)
        arguments = jax.random.key(0), model, x
        plain = plain_nuts.lower(*arguments).compile()

        def ours(result=result, found=found):
            found[0] = result.sample_models().models.mixing

        def theirs(plain=plain, arguments=arguments, found=found):
            found[1] = np.asarray(plain(*arguments))[None]

        first, *seconds = map(machine.seconds, (ours, ours, theirs))
        sizes = [float(blackjax.diagnostics.ess_bulk(one).min()) for one in found.values()]
        cells = [f"{a:.0f} / {b:.1f} = {a / b:.1f}" for a, b in zip(sizes, seconds, strict=True)]
        ratio = sizes[0] / seconds[0] / (sizes[1] / seconds[1])
        machine.row(index, f"{first:.0f}", *cells, f"{ratio:.0f}x")


def main():
    parts = {part.__name__: part for part in (calibration, intervals, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--entries", type=int, default=120, help="of A, over the runs of a row")
    parser.add_argument("--problems", type=int, default=200, help="for the calibration")
    parser.add_argument("--timed", type=int, default=3, help="draws for the speed")
    parser.add_argument("--rows", default="", help="only the rows whose name matches this")
    parser.add_argument("--each", action="store_true", help="print each run's figures too")
    options = machine.parse_parts(parser, parts)
    warnings.simplefilter("ignore", bssjax.SeparationWarning)
    for name in options.parts:
        print(f"\n## {name}\n", flush=True)
        parts[name](options)


if __name__ == "__main__":
    main()
