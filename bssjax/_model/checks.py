"""Checks at the public functions' door: shapes always, values unless they are traced."""

import functools
import operator
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Key

from bssjax._model.algebra import n_parts, real_dtype
from bssjax._model.containers import PARAMETERS, SOURCE_PARAMETERS, Mixture, Model, Prior
from bssjax._model.priors import ModelPrior
from bssjax._model.source_prior import SourcePrior
from bssjax._runtime.threads import check_not_forked
from bssjax._runtime.tracing import all_finite, compiled, is_traced

# What is complex when the data are.
_COMPLEX = ("mixing", "means", "offset", "mixing_mean", "offset_mean", "sources", "pilots")
# Probabilities that were typed to three digits still sum to 1.
_TYPED = 1e-3
# Rounding x warns if, in this many of its rows, it costs this share of a standard deviation.
_N_COMPARED, _MOST_ROUNDING = 1024, 0.01
_ASYMMETRY = 1e-4  # of a correlation matrix that was summed in float32
POSITIVE = (lambda value: (value > 0) & (value < np.inf), "finite and positive")


def check_count(name: str, value: Any, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}") from None
    if count < least or isinstance(value, bool):
        raise ValueError(f"{name} must be at least {least}, not {value!r}")
    return count


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    if value not in (choices := tuple(choices)):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_learn(learn: str | Iterable[str], allowed: Iterable[str] = PARAMETERS) -> tuple[str, ...]:
    """`learn` as a tuple in a fixed order, so that equal requests share a compiled program."""
    names = (learn,) if isinstance(learn, str) else tuple(learn)
    if "source_prior" in names and {*SOURCE_PARAMETERS} <= {*allowed}:
        names = *(name for name in names if name != "source_prior"), *SOURCE_PARAMETERS
    for name in names:
        check_choice("each name in learn", name, allowed)
    return tuple(name for name in PARAMETERS if name in names)


def fixed_key() -> Any:
    """`jax.random.PRNGKey(0)`, without the program that making one compiles; for `check_key`."""
    return np.zeros(2, np.uint32)


def check_key(key: Any) -> Key[Array, ""]:
    """A key that `jax.random` takes, whichever generator is JAX's default."""
    if hasattr(key, "dtype"):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key
        if np.shape(key) == _raw_key_shape(jax.config.jax_default_prng_impl):  # type: ignore[attr-defined]
            return key
        if np.shape(key) == (2,):
            return jax.random.wrap_key_data(key, impl="threefry2x32")
    raise TypeError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}")


@functools.cache
def _raw_key_shape(generator: str) -> tuple[int, ...]:
    return jax.eval_shape(lambda: jax.random.PRNGKey(0, impl=generator)).shape


def numeric_array(name: str, value: Any) -> Any:
    """`value` as an array of numbers, left on the host if it is there."""
    if not isinstance(value, jax.Array):
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise TypeError(f"{name} must hold numbers, not {value.dtype} values")
    return value


def working_dtype(array: Any) -> np.dtype:
    """Single precision for floats of at most 32 bits, else the widest that JAX has enabled."""
    check_not_forked()  # every public function asks this before it computes
    short = jnp.issubdtype(array.dtype, jnp.inexact) and array.dtype.itemsize <= 4 * n_parts(array)
    kind = "f" if n_parts(array) == 1 else "c"
    return np.dtype(jax.dtypes.canonicalize_dtype(f"{kind}{n_parts(array) * (4 if short else 8)}"))


def _require(value: Any, holds: Callable[[np.ndarray], Any], message: str) -> None:
    if not is_traced(value) and not np.all(holds(np.asarray(value))):
        raise ValueError(message)


def cast_array(name: str, value: Any, dtype: np.dtype) -> Any:
    value = numeric_array(name, value)
    if n_parts(value) > n_parts(dtype):
        cause = "x is real: pass x.astype(complex)" if name in _COMPLEX else "it must be real"
        raise TypeError(f"{name} is complex, but {cause}")
    # Through NumPy, since each eager JAX operation compiles a program.
    return value.astype(dtype) if is_traced(value) else np.asarray(value, dtype)


def _broadcast(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    try:
        return (jnp if is_traced(value) else np).broadcast_to(value, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {value.shape}, which does not fit {shape}") from None


def check_width(shape: tuple[int, ...], n_sensors: int) -> None:
    if shape[1] != n_sensors:
        hint = ": transpose it, samples go in rows" if shape[0] == n_sensors else ""
        raise ValueError(f"x has shape {shape} but the model has {n_sensors} sensors{hint}")


def _is_finite(x: Any) -> bool:
    """A JAX array stays on its device, and only the answer comes to the host."""
    if not isinstance(x, jax.Array):
        return bool(np.isfinite(x).all())
    with jax.ensure_compile_time_eval():  # x may be a constant of a traced function
        return bool(_finite_on_device(x))


_finite_on_device = compiled()(all_finite)


def check_data(x: Any, name: str = "x") -> Inexact[Array, "T m"]:
    x = numeric_array(name, x)
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(f"{name} must be (samples, channels) and not empty, but is {x.shape}")
    given = x
    with np.errstate(over="ignore"):
        x = x.astype(working_dtype(x), copy=False)
    if not is_traced(x) and not _is_finite(x):
        row, column = np.argwhere(~np.isfinite(np.asarray(x)))[0]
        value = np.asarray(given)[row, column]
        found = f"{name}[{row}, {column}] is {value}"
        if np.isfinite(value):
            raise ValueError(f"{found}, too large for {x.dtype}: rescale {name}")
        raise ValueError(
            f"{name} must be finite, but {found} (bssjax.separate treats NaN as missing)"
        )
    if not is_traced(x) and x.dtype.itemsize < given.dtype.itemsize:
        some = np.asarray(given[:: 1 + len(x) // _N_COMPARED])
        spread = some.std(0)
        if (abs(some.astype(x.dtype) - some).max(0) > _MOST_ROUNDING * spread)[spread > 0].any():
            warnings.warn(
                f"{name} has an offset so large that {x.dtype} loses its variation: subtract its "
                "mean, or turn on jax_enable_x64",
                RuntimeWarning,
                stacklevel=4,
            )
    return x


def require_mixture(prior: Any, what: str) -> None:
    if isinstance(prior, SourcePrior) and not isinstance(prior, Mixture):
        raise TypeError(
            f"{what} needs the labels of a bssjax.Mixture, and {type(prior).__name__} has none: it "
            "works in log_likelihood, posterior, sample_posterior, and fit with QuasiNewton"
        )


def check_any_prior(prior: Any, dtype: np.dtype) -> Any:
    """A `SourcePrior` whose fields have this precision."""
    if isinstance(prior, Mixture):
        return check_mixture(prior, dtype)
    name = type(prior).__name__
    if not isinstance(prior, SourcePrior):
        raise TypeError(f"mixture must be a bssjax.Mixture or another SourcePrior, not {name}")
    if jax.tree_util.all_leaves([prior]):
        raise TypeError(f"{name} must be a pytree: add @jax.tree_util.register_dataclass")

    def check_field(value: Any) -> Any:
        kind = dtype if np.iscomplexobj(value) else real_dtype(dtype)
        value = cast_array(f"a field of {name}", value, kind)
        _require(value, np.isfinite, f"the fields of {name} must be finite")
        return value

    prior = jax.tree.map(check_field, prior)
    mean, var = jax.eval_shape(type(prior).moments, prior)
    if mean.ndim != 1 or mean.shape != var.shape:
        raise ValueError(f"{name}.moments must give two arrays (n,), not {mean.shape}, {var.shape}")
    like = (np.ones(var.shape, kind) for kind in (dtype, real_dtype(dtype)))
    if (shape := jax.eval_shape(type(prior).log_marginal, prior, *like).shape) != var.shape:
        raise ValueError(f"{name}.log_marginal must give a value for each source, not {shape}")
    return prior


def check_mixture(mixture: Mixture, dtype: np.dtype) -> Mixture:
    require_mixture(mixture, "this function")
    if not isinstance(mixture, Mixture):
        raise TypeError(f"mixture must be a bssjax.Mixture, not {type(mixture).__name__}")
    fields = {
        name: cast_array(name, value, dtype if name in _COMPLEX else real_dtype(dtype))
        for name, value in vars(mixture).items()
    }
    shapes = [value.shape for value in fields.values()]
    if len(set(shapes)) > 1 or len(shapes[0]) != 2 or 0 in shapes[0]:
        raise ValueError(
            f"weights, means and variances must share one shape (sources, Gaussians), not {shapes}"
        )
    for name, value in fields.items():
        _require(value, np.isfinite, f"{name} must be finite")
    for name in ("weights", "variances"):
        _require(fields[name], lambda value: value >= 0, f"{name} must not be negative")
    _require(
        fields["weights"],
        lambda weights: abs(weights.sum(1) - 1) < _TYPED,
        "each source's weights must sum to 1",
    )
    return Mixture(**fields)


def _is_covariance(matrix: np.ndarray) -> bool:
    scale = np.sqrt(np.diag(matrix).real.astype(float))
    correlation = matrix / np.outer(scale, scale)
    symmetric = np.allclose(correlation, correlation.conj().T, atol=_ASYMMETRY)
    return bool(symmetric and np.linalg.eigvalsh(correlation)[0] > 0)


def check_noise(noise_var: Any, n_sensors: int, dtype: np.dtype) -> Any:
    noise_var = numeric_array("noise_var", noise_var)
    noise_var = cast_array(
        "noise_var", noise_var, dtype if noise_var.ndim == 2 else real_dtype(dtype)
    )
    if noise_var.shape not in ((), (n_sensors,), (n_sensors, n_sensors)):
        raise ValueError(
            f"noise_var must be a scalar, ({n_sensors},) or ({n_sensors}, {n_sensors}), "
            f"not {noise_var.shape}"
        )
    _require(noise_var, np.isfinite, "noise_var must be finite")
    full = noise_var.ndim == 2
    _require(
        noise_var,
        lambda var: (np.diag(var).real if full else var) > 0,
        "noise_var must be positive",
    )
    if full:
        kind = "symmetric" if n_parts(dtype) == 1 else "Hermitian"
        _require(noise_var, _is_covariance, f"noise_var must be {kind} and positive definite")
    return noise_var


def check_model(
    model: Model, dtype: np.dtype | None = None, wide: bool = False, any_prior: bool = False
) -> Model:
    """The model with an (m,) offset and arrays that go with data of this dtype.

    By default it is complex if any part is, in its mixing matrix's precision or, if `wide`, double.
    """
    if not isinstance(model, Model):
        raise TypeError(f"expected a bssjax.Model, not {type(model).__name__}")
    if dtype is None:
        dtype = np.dtype(float) if wide else working_dtype(numeric_array("mixing", model.mixing))
        if any(map(np.iscomplexobj, jax.tree.leaves(model))):
            dtype = np.result_type(dtype, np.complex64)
    mixing = cast_array("mixing", model.mixing, dtype)
    mixture = (check_any_prior if any_prior else check_mixture)(model.mixture, dtype)
    is_mixture = isinstance(mixture, Mixture)
    like = mixture.weights if is_mixture else jax.eval_shape(type(mixture).moments, mixture)[0]
    if mixing.ndim != 2 or mixing.shape[1] != len(like):
        raise ValueError(
            f"mixing must be (sensors, {len(like)}), a column for each source of the "
            f"mixture, not {mixing.shape}"
        )
    offset = _broadcast("offset", cast_array("offset", model.offset, dtype), (len(mixing),))
    _require(mixing, np.isfinite, "mixing must be finite")
    _require(offset, np.isfinite, "offset must be finite")
    return Model(mixing, mixture, check_noise(model.noise_var, len(mixing), dtype), offset)


def check_label_prior(label_prior: Any, n_samples: int, model: Model) -> Float[Array, "T n q"]:
    weights = model.mixture.weights
    label_prior = cast_array("label_prior", label_prior, weights.dtype)
    if label_prior.shape != (shape := (n_samples, *weights.shape)):
        raise ValueError(
            f"label_prior must be (samples, sources, Gaussians), here {shape}, not "
            f"{label_prior.shape}"
        )
    _require(label_prior, lambda prior: prior >= 0, "label_prior must not be negative or NaN")
    _require(
        label_prior,
        lambda prior: abs(prior.sum(-1) - 1) < _TYPED,
        "label_prior must sum to 1 over each source's Gaussians",
    )
    return label_prior


def check_learnt_prior(prior: SourcePrior, learn: tuple[str, ...]) -> None:
    if 0 < len(some := {*learn} & {*SOURCE_PARAMETERS}) < len(SOURCE_PARAMETERS):
        require_mixture(prior, f'learning {min(some)!r} apart from the rest of "source_prior"')


def check_term(name: str, value: Any, like: Any, holds: Callable[..., Any], demand: str) -> Any:
    """A field of a prior, with the dtype and shape of what it describes."""
    value = _broadcast(name, cast_array(name, value, like.dtype), like.shape)
    _require(value, holds, f"{name} must be {demand}")
    return value


def check_prior(prior: Prior | None, model: Model) -> Prior:
    """The prior with each pair that is present broadcast to the checked model's shapes."""
    if prior is None:
        return Prior()
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a bssjax.Prior or None, not {type(prior).__name__}")
    if isinstance(prior, ModelPrior):
        raise TypeError("a ModelPrior is for sample_models and model_density: give a Prior here")
    if prior.mixing_var is None and prior.mixing_mean is not None:
        raise ValueError("mixing_mean needs a mixing_var, to say how sure it is")
    if (prior.variance_shape is None) != (prior.variance_rate is None):
        raise ValueError("variance_shape and variance_rate go together: give both or neither")
    if prior.mixing_var is not None and prior.mixing_mean is None:
        prior = prior.replace(mixing_mean=0.0)
    mixing, weights = model.mixing, getattr(model.mixture, "weights", None)
    if prior.variance_shape is not None:
        require_mixture(model.mixture, "a prior on the variances")
    rules: dict[str, tuple[Any, Callable[[np.ndarray], Any], str]] = {
        "mixing_mean": (mixing, np.isfinite, "finite"),
        "mixing_var": (mixing.real, lambda var: var > 0, "positive"),
        "variance_shape": (weights, lambda a: (a > 1) & (a < np.inf), "finite and above 1"),
        "variance_rate": (weights, *POSITIVE),
    }
    fields = {}
    for name, rule in rules.items():
        if (value := getattr(prior, name)) is not None:
            fields[name] = check_term(name, value, *rule)
    return prior.replace(**fields)
