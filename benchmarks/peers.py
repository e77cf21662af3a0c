"""The peers, each as a function from x (T, m) to an unmixing matrix (n, m) for centred data."""

import functools
import hashlib
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np

PACKAGES = {"FastICA": "scikit-learn", "Picard": "python-picard", "jamica": "jamica"}
CACHE = Path("build/peers")


def fastica(x, n_sources):
    from sklearn.decomposition import FastICA

    return FastICA(n_sources, max_iter=1000, random_state=0).fit(x).components_


def picard(x, n_sources):
    from picard import picard

    whitener, rotation, _ = picard(
        x.T, n_components=n_sources, ortho=False, extended=True, random_state=0
    )
    return rotation @ whitener


def jamica(x, n_sources):
    from jamica import amica

    whitener, rotation, _ = amica(x.T, n_sources, whiten=True, max_iter=500, random_state=0)
    return np.asarray(rotation @ whitener)


def sobi(x, n_sources):
    """By the joint diagonalisation of the covariances at ten lags."""
    from coroica import UwedgeICA

    peer = UwedgeICA(n_sources, partitionsize=len(x), timelags=list(range(1, 11)), instantcov=False)
    return peer.fit(x - x.mean(0)).V_


def _timed(name, x, n_sources):
    peer = {"FastICA": fastica, "Picard": picard, "jamica": jamica, "SOBI": sobi}[name]
    x = np.asarray(x, np.float64)  # Picard can take minutes on float32
    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        return peer(x, n_sources), time.perf_counter() - began


@functools.cache
def _other_process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def timed(name, x, n_sources):
    """The unmixing matrix and the seconds that it took."""
    if name == "jamica":  # importing it switches JAX to float64 for the whole process
        return _other_process().submit(_timed, name, x, n_sources).result()
    return _timed(name, x, n_sources)


def cache_file(name, x, n_sources):
    digest = hashlib.sha256(np.ascontiguousarray(x, np.float64)).hexdigest()[:20]
    CACHE.mkdir(parents=True, exist_ok=True)
    return CACHE / f"{name}-{version(PACKAGES.get(name, 'coroica'))}-{n_sources}-{digest}.npy"


def unmixing(name, x, n_sources):
    """The unmixing matrix, remembered on disk for this peer's version and exactly these data."""
    if not (path := cache_file(name, x, n_sources)).exists():
        np.save(path, timed(name, x, n_sources)[0])
    return np.load(path)
