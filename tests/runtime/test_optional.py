"""Optional packages load only when they are used."""

import subprocess
import sys

import pytest

import bssjax
from bssjax._runtime.optional import require

OPTIONAL = {"h5py", "matplotlib", "mne", "pandas", "pymatreader", "sklearn", "soundfile"}
OPTIONAL |= {
    "PIL",
    "arviz",
    "blackjax",
    "imagecodecs",
    "pyarrow",
    "python_calamine",
    "tifffile",
    "wfdb",
}


def test_the_library_its_files_and_its_command_load_no_optional_package(tmp_path):
    (tmp_path / "x.csv").write_text("a,b\n" + "1.5,2\n" * 50_000)
    # A process of its own, since other tests have imported them.
    code = """
import runpy, sys, bssjax
bssjax.io.read(sys.argv[1]), bssjax.io.load
sys.argv[1:] = ["--version"]
try:
    runpy.run_module("bssjax", run_name="__main__")
finally:
    print(*sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "x.csv"], capture_output=True, text=True, check=True
    )
    version, modules = done.stdout.splitlines()
    assert version == f"bssjax {bssjax.__version__}"
    assert not OPTIONAL.intersection(modules.split())


@pytest.mark.parametrize(
    ("module", "package", "project"),
    [("plot", "matplotlib", "matplotlib"), ("sklearn", "sklearn", "scikit-learn"), ("mne",) * 3],
)
def test_a_missing_package_gets_its_install_command(module, package, project, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"bssjax.{module}", raising=False)
    monkeypatch.delitem(vars(bssjax), module, raising=False)
    with pytest.raises(ImportError, match=f"pip install {project}$"):
        getattr(bssjax, module)


@pytest.mark.parametrize(
    ("module", "project"), [("PIL.Image", "pillow"), ("python_calamine", "python-calamine")]
)
def test_a_package_is_named_as_pip_knows_it(module, project, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {project}$"):
        require(module, "This")


def test_other_names_are_not_taken_for_modules():
    assert not hasattr(bssjax, "plots")
