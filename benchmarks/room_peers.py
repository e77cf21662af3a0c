"""The methods of pyroomacoustics on the scenes of rooms, each at its best frame length."""

import json
import time
from functools import partial

import numpy as np
import pyroomacoustics as pra
from scipy import signal

from benchmarks.room_scenes import bss_eval_sdr, scene, sdr

SHORTEST, LONGEST = 256, 16_384


def determined(method, spectra, n_sources):
    """A method that needs as many channels as sources, on each bin's principal components."""
    _, axes = np.linalg.eigh(np.einsum("tfi,tfj->fij", spectra, spectra.conj()))
    reduced = np.einsum("tfi,fij->tfj", spectra, axes[..., -n_sources:].conj())
    found = method(spectra if spectra.shape[2] == n_sources else reduced, proj_back=False)
    return found * pra.bss.projection_back(found, spectra[..., 0]).conj()


PEERS = {
    "FastMNMF2": partial(pra.bss.fastmnmf2, n_iter=100),
    "ILRMA": partial(determined, partial(pra.bss.ilrma, n_iter=100)),
    "AuxIVA": partial(determined, partial(pra.bss.auxiva, n_iter=50, model="laplace")),
    "AuxIVA, Gauss": partial(determined, partial(pra.bss.auxiva, n_iter=50, model="gauss")),
}


def separate(peer, x, n_sources, frame):
    """The sources (T, n) at the first microphone, with a Hann window and a hop of a quarter."""
    transform = signal.ShortTimeFFT(signal.get_window("hann", frame), frame // 4, 1)
    np.random.seed(0)  # noqa: NPY002, since the peers draw from the global generator
    found = PEERS[peer](transform.stft(x.T).T, n_sources)
    return transform.istft(found.T, k1=len(x)).T


def run(peer, name, draw, frame):
    """One run's SDRs and CPU seconds. A run that fails has SDRs of minus infinity."""
    x, truth, _ = scene(name, draw)
    result, began = {"sdr": -np.inf, "bss_eval": -np.inf}, time.process_time()
    try:
        with np.errstate(all="ignore"):
            found = separate(peer, x, truth.shape[1], frame)
    except np.linalg.LinAlgError:
        return result
    result["seconds"] = time.process_time() - began
    if np.isfinite(found).all():
        result |= {"sdr": sdr(found, truth), "bss_eval": bss_eval_sdr(found, truth)}
    return result


class Peers:
    """The peers' scores. They are dear, so each run is added to the file `kept` as a line."""

    def __init__(self, kept=None):
        self.kept = kept
        lines = kept.read_text().splitlines() if kept and kept.exists() else []
        self.runs = {tuple(key): result for key, result in map(json.loads, lines)}

    def scores(self, peer, name, draw, frame):
        key = peer, name, draw, frame
        if key not in self.runs:
            self.runs[key] = run(*key)
            if self.kept:
                with self.kept.open("a") as file:
                    print(json.dumps([key, self.runs[key]]), file=file)
        return self.runs[key] | {"frame": frame}

    def best(self, peer, name, draw):
        """A peer's scores at its best frame, or None if it cannot take so many sources.

        On a scene's first draw the frame starts at 128 and 256 ms, and is halved or doubled until
        the best lies between two others. Later draws take that frame.
        """
        x, truth, rate = scene(name)
        if peer != "FastMNMF2" and truth.shape[1] > x.shape[1]:
            return None
        frames = {rate * 128 // 1000, rate * 256 // 1000}
        while True:
            frame = max(sorted(frames), key=lambda frame: self.scores(peer, name, 0, frame)["sdr"])
            around = {max(frame // 2, SHORTEST), min(frame * 2, LONGEST)}
            if around <= frames:
                return self.scores(peer, name, draw, frame)
            frames |= around
