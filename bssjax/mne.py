"""`separate` for MNE-Python."""

from typing import Any

import numpy as np

from bssjax._recording.screening import Named
from bssjax._runtime.optional import require
from bssjax._separate.separate import separate

_mne = require("mne", "bssjax.mne")

__all__ = ["fit_ica"]


def fit_ica(
    raw_or_epochs: Any,
    /,
    n_components: int | float | None = None,
    *,
    picks: Any = None,
    reject_by_annotation: bool = True,
    max_iter: int = 500,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """Fit an MNE `Raw` or `Epochs`, and return a fitted `mne.preprocessing.ICA`.

    `n_components`, `picks` and `reject_by_annotation` mean what they do in MNE: by default, as
    many components as the rank of the good data channels, without the segments annotated as bad.
    `max_iter`, `seed` and `progress` go to `bssjax.separate`. The input is not changed.

    MNE's ICA is linear, so it holds the mixing matrix and its inverse: its sources keep their
    noise, and cannot outnumber the channels. So the fit is with `noise="none"`.
    """
    # MNE chooses channels, scales them and takes principal components; its own ICA takes no step.
    ica = _mne.preprocessing.ICA(n_components, method="infomax", max_iter=0, verbose="warning")
    ica.fit(
        raw_or_epochs, picks=picks, reject_by_annotation=reject_by_annotation, verbose="warning"
    )
    with _mne.use_log_level("warning"):
        unmixed = ica.get_sources(raw_or_epochs)
        if isinstance(raw_or_epochs, _mne.BaseEpochs):
            signals = np.hstack(unmixed.get_data())
        else:
            signals = unmixed.get_data(
                reject_by_annotation="omit" if reject_by_annotation else None
            )
    n_sources = int(ica.n_components_)
    # Noise is independent between sensors, so at full rank it is they that are fitted.
    if n_sources == len(ica.ch_names):
        basis, names = ica.pca_components_, ica.ch_names
    else:
        basis, names = np.eye(n_sources), [f"principal component {j}" for j in range(n_sources)]
    x = signals.T @ (ica.mixing_matrix_.T @ basis)
    result = separate(
        Named(x, names), n_sources, noise="none", max_iter=max_iter, seed=seed, progress=progress
    )

    ica.mixing_matrix_ = basis @ result.model.mixing
    ica.unmixing_matrix_ = np.linalg.pinv(ica.mixing_matrix_)
    ica.method, ica.n_iter_, ica.max_iter = "bssjax", result.n_iter, max_iter
    ica.fit_params = {"max_iter": max_iter, "seed": seed}
    return ica
