import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# Nearly all of the suite's time is compilation of small programs, so it is done with less care.
# Setting XLA_FLAGS, even to nothing, undoes that.
_QUICK = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Idle BLAS threads would spin on the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The workers share their programs with each other, and not with the user.
if "BSSJAX_CACHE" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["BSSJAX_CACHE"] = _CACHE.name


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    folder = os.environ.get("BSSJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public recordings: set BSSJAX_DATA to their folder")
    return Path(folder)


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _no_rank_promotion():
    import jax

    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Each compiled program holds memory maps, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 40_000:
        import jax

        jax.clear_caches()
