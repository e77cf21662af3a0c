"""What one exact pass is compared with: the plain formulas, and the machine's peak rates."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import bssjax
from benchmarks import machine


def problem(n_sources, n_gaussians, n_samples):
    rng = np.random.default_rng(0)
    mixing = np.eye(n_sources) + 0.3 * rng.normal(size=(n_sources, n_sources))
    model = bssjax.Model(mixing, bssjax.Mixture.pam(n_sources, n_gaussians, 0.1), 0.1)
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), model)
    return model, bssjax.sample(jax.random.key(0), model, n_samples).x


tuned_pass = jax.jit(lambda model, x: bssjax.steps.statistics(model, x, "exact"))


@jax.jit
def plain_pass(model, x):
    """The paper's formulas for one sample and one label, under two `vmap`s."""
    mixing, mixture = model.mixing, model.mixture
    n_sources, n_gaussians = mixture.weights.shape
    labels = np.array(list(itertools.product(range(n_gaussians), repeat=n_sources)))
    members = np.eye(n_gaussians, dtype=np.float32)[labels]

    def given_label(x, member):
        weights, means, variances = ((field * member).sum(1) for field in vars(mixture).values())
        covariance = mixing * variances @ mixing.T + model.noise_var * jnp.eye(len(mixing))
        precision, error = jnp.linalg.inv(covariance), x - mixing @ means
        gain = variances[:, None] * mixing.T @ precision
        log_det = jnp.linalg.slogdet(2 * np.pi * covariance)[1]
        log_joint = jnp.log(weights).sum() - (log_det + error @ precision @ error) / 2
        return log_joint, means + gain @ error, jnp.diag(variances) - gain @ mixing * variances

    def one_sample(x):
        log_joint, theta, spread = jax.vmap(given_label, (None, 0))(x, members)
        chances, second = jax.nn.softmax(log_joint), spread + theta[:, :, None] * theta[:, None]
        terms = jnp.stack([jnp.ones_like(theta), theta, jnp.diagonal(second, 0, 1, 2)])
        moments = jnp.einsum("z,izj,zjk->ijk", chances, terms, members)
        outer = jnp.tensordot(chances, second, 1)
        return jax.nn.logsumexp(log_joint), jnp.outer(x, chances @ theta), outer, moments

    return jax.tree.map(lambda terms: terms.sum(0), jax.vmap(one_sample)(x))


def peak_works():
    """Two functions that keep the whole device busy, with the flops and exponentials they do."""
    on_cpu = jax.default_backend() == "cpu"
    size, n_values, n_threads = (1024, 2**13, os.cpu_count()) if on_cpu else (8192, 2**26, 1)
    matrix, values = jnp.ones((size, size)), -jnp.ones(n_values)
    product = jax.jit(lambda a: jnp.matmul(a, a, precision="highest"))
    chain = jax.jit(lambda v: jax.lax.fori_loop(0, 2000, lambda _, v: jnp.exp(-v), v))

    def exponentials():
        with ThreadPoolExecutor(n_threads) as pool:
            list(pool.map(lambda _: chain(values).block_until_ready(), range(n_threads)))

    return (lambda: product(matrix), 2 * size**3), (exponentials, 2000 * n_values * n_threads)


def against_plain(n_sources, n_gaussians, n_samples=2**17):
    """Compile times and nanoseconds a sample, of the tuned pass and of the plain one."""
    model, x = problem(n_sources, n_gaussians, n_samples)
    works = lambda: tuned_pass(model, x), lambda: plain_pass(model, x)
    first, after = machine.race(*works, repeats=9)
    agreement = abs(tuned_pass(model, x).log_likelihood / plain_pass(model, x)[0] - 1)
    return first - after, after / n_samples * 1e9, float(agreement)


def against_peak(n_sources, n_gaussians, n_samples=2**18):
    """Nanoseconds a sample: of the pass, and of its two products and exponentials at peak."""
    model, x = problem(n_sources, n_gaussians, n_samples)
    (product, flops), (exponentials, count) = peak_works()
    _, after = machine.race(lambda: tuned_pass(model, x), product, exponentials, repeats=9)
    n_features = (n_sources + 1) * (n_sources + 2) // 2
    ideal = n_gaussians**n_sources * (4 * n_features * after[1] / flops + after[2] / count)
    return after[0] / n_samples * 1e9, ideal * 1e9
