"""Optional packages load only when they are used."""

import subprocess
import sys

import pytest

import bssjax

OPTIONAL = {"h5py", "matplotlib", "mne", "pandas", "pymatreader", "sklearn", "soundfile"}


def test_the_library_its_files_and_its_command_load_no_optional_package():
    # A process of its own, since other tests have imported them.
    code = """
import runpy, sys, bssjax
bssjax.io.read, bssjax.io.load
sys.argv[1:] = ["--version"]
try:
    runpy.run_module("bssjax", run_name="__main__")
finally:
    print(*sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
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


def test_other_names_are_not_taken_for_modules():
    assert not hasattr(bssjax, "plots")
