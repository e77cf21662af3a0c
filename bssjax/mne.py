"""`separate` for MNE-Python."""

import functools
import inspect
import warnings
from numbers import Integral
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from bssjax._model.checks import check_choice, check_count
from bssjax._recording.screening import Named
from bssjax._runtime.optional import require
from bssjax._separate.separate import separate
from bssjax._stages.channels import WEAKEST

_mne = require("mne", "bssjax.mne")

__all__ = ["fit_ica"]

# FIF and EEGLAB files hold float32, whose rounding leaves a lost direction about a tenth of this.
_ROUNDING = 1e-6


def fit_ica(
    raw_or_epochs: Any,
    /,
    n_components: int | float | None = None,
    *,
    picks: Any = None,
    start: int | float | None = None,
    stop: int | float | None = None,
    decim: int | None = None,
    reject: dict[str, float] | None = None,
    flat: dict[str, float] | None = None,
    reject_by_annotation: bool = True,
    structure: Literal["time"] | None = None,
    max_iter: int = 500,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """Fit an MNE `Raw` or `Epochs`, and return a fitted `mne.preprocessing.ICA`.

    `n_components` is by default the rank of the data, and cannot exceed it. Fewer, or a share of
    the variance, means the leading principal components. `picks`, `start`, `stop`, `decim`,
    `reject`, `flat` and `reject_by_annotation` choose the data as they do in MNE's `ICA.fit`.
    `structure`, `max_iter`, `seed` and `progress` go to `bssjax.separate`, which gets the chosen
    stretches end to end. The input is not changed.

    MNE's ICA is linear, so it holds the mixing matrix and its inverse: its sources keep their
    noise, and cannot outnumber the channels. So the fit is with `noise="none"`.

    The result's own `fit` fits again in the same way.
    """
    check_choice("structure", structure, (None, "time"))
    # As Python's integers, since MNE saves them as JSON.
    max_iter, seed = check_count("max_iter", max_iter), check_count("seed", seed, 0)
    choice = {"picks": picks, "start": start, "stop": stop, "decim": decim, "reject": reject}
    choice |= {"flat": flat, "reject_by_annotation": reject_by_annotation}
    options = {"structure": structure, "max_iter": max_iter, "seed": seed}
    return _fit(raw_or_epochs, n_components, choice, options, progress)


def _fit(
    raw_or_epochs: Any,
    n_components: int | float | None,
    choice: dict[str, Any],
    options: dict[str, Any],
    progress: bool | None,
) -> Any:
    if choice["decim"] is not None:
        choice["decim"] = check_count("decim", choice["decim"])
    # MNE keeps all the principal components, however few it is asked for.
    strengths = _strengths(_principal_components(raw_or_epochs, 2, choice, "error"))
    rank = int((strengths > _ROUNDING).sum())
    if rank < 2:
        raise ValueError(f"the chosen data have rank {rank}, so there is nothing to separate")
    if n_components is None or isinstance(n_components, Integral):
        n_components = rank if n_components is None else int(n_components)
        _check_rank(n_components, rank, len(strengths))
    ica = _principal_components(raw_or_epochs, n_components, choice, "warning")
    _check_rank(n_sources := int(ica.n_components_), rank, len(strengths))

    # Outliers and rounding belong to sensors, so it is they that are fitted if float32 can.
    if n_sources == len(ica.ch_names) and strengths[-1] > 10 * WEAKEST:
        basis, names = ica.pca_components_, ica.ch_names
    else:
        basis, names = np.eye(n_sources), [f"principal component {j}" for j in range(n_sources)]
    signals = _fitted_samples(ica, raw_or_epochs, choice)
    x = signals.T @ (ica.mixing_matrix_.T @ basis)
    result = separate(Named(x, names), n_sources, noise="none", progress=progress, **options)

    ica.mixing_matrix_ = basis @ result.model.mixing
    ica.unmixing_matrix_ = np.linalg.pinv(ica.mixing_matrix_)
    ica.method, ica.n_iter_, ica.max_iter = "bssjax", result.n_iter, options["max_iter"]
    ica.fit_params = {name: value for name, value in options.items() if value is not None}
    # MNE's `fit` does not know our method. A partial, since it follows a copy or a pickle.
    ica.fit = functools.partial(_fit_again, ica)
    return ica


def _fit_again(ica: Any, /, *args: Any, **kwargs: Any) -> Any:
    own_fit = type(ica).fit
    if ica.method != "bssjax":
        return own_fit(ica, *args, **kwargs)
    given = inspect.signature(own_fit).bind(ica, *args, **kwargs)
    given.apply_defaults()
    choice = dict(given.arguments)
    del choice["self"], choice["verbose"]
    new = _fit(choice.pop("inst"), ica.n_components, choice, ica.fit_params, None)
    # As in MNE, what the user has set outlasts a fit.
    kept = ("fit", "exclude", "labels_", "n_pca_components")
    ica.__dict__ = vars(new) | {name: getattr(ica, name) for name in kept}
    return ica


def _principal_components(
    inst: Any, n_components: int | float, choice: dict[str, Any], verbose: str
) -> Any:
    """MNE chooses the data, scales them and takes principal components. Its ICA takes no step."""
    ica = _mne.preprocessing.ICA(n_components, method="infomax", max_iter=0, verbose=verbose)
    with warnings.catch_warnings():
        # MNE takes one loud channel for a loss of rank.
        warnings.filterwarnings("ignore", "Using n_components=.* may lead to an unstable")
        return ica.fit(inst, **choice, verbose=verbose)


def _strengths(ica: Any) -> Float[np.ndarray, " m"]:
    """The singular values as shares of the first, once all channels are equally loud."""
    root = ica.pca_components_.T * np.sqrt(ica.pca_explained_variance_)
    sizes = np.linalg.norm(root, axis=1, keepdims=True)
    flat = sizes <= 1e-12 * np.hypot(sizes.max(), ica.pca_mean_[:, None])
    values = np.linalg.svd(root / np.where(flat, np.inf, sizes), compute_uv=False)
    return np.pad(values / (values[0] or 1), (0, len(root) - len(values)))


def _check_rank(n_components: int, rank: int, n_channels: int) -> None:
    if n_components > rank:
        raise ValueError(
            f"the {n_channels} channels have rank {rank}, too low for {n_components} components: "
            f"ask for at most {rank}, or leave n_components out"
        )


def _fitted_samples(ica: Any, inst: Any, choice: dict[str, Any]) -> Float[np.ndarray, "n T"]:
    """The ICA's sources at the samples that its `fit` used."""
    with _mne.use_log_level("warning"):
        unmixed = ica.get_sources(inst)
        if isinstance(inst, _mne.BaseEpochs):
            return np.hstack(unmixed.get_data()[..., :: choice["decim"]])
        first, last = (
            end if end is None or isinstance(end, Integral) else inst.time_as_index(end)[0]
            for end in (choice["start"], choice["stop"])
        )
        omit = "omit" if choice["reject_by_annotation"] else None
        signals = unmixed.get_data(None, first or 0, last, omit)[:, :: choice["decim"]]
    kept = np.ones(signals.shape[1], bool)
    for dropped in getattr(ica, "drop_inds_", ()):
        kept[slice(*dropped)] = False
    # With `reject` or `flat`, MNE also leaves out a last segment that is not whole.
    return signals[:, np.flatnonzero(kept)[: ica.n_samples_]]
