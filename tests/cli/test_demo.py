"""`bssjax demo`."""

import subprocess
import sys

import pytest

from bssjax._cli import demo, main

OPTIONAL = {"h5py", "matplotlib", "mne", "pandas", "picard", "sklearn", "soundfile"}


def test_the_command_imports_no_optional_package():
    # A process of its own, since other tests have imported them.
    code = "import sys, bssjax._cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not OPTIONAL.intersection(loaded.stdout.split())


def test_the_demo_prints_our_figures_beside_the_papers(capsys, monkeypatch):
    for name in OPTIONAL:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr(demo, "_N_DRAWS", 20)
    assert main(["demo"]) == 0
    lines = capsys.readouterr().out.splitlines()

    def index(name):
        (line,) = (line for line in lines if line.startswith(name))
        return float(line.removeprefix(name).split()[0])

    assert index("the paper: hierarchical JMAP") == -45
    assert index("hierarchical JMAP, means from 0") < -36
    assert index("penalized EM, means from 0") > -20
    assert index("penalized EM, means from +-0.5") < -41


@pytest.mark.parametrize("argv", [[], ["dmeo"]])
def test_a_missing_or_unknown_command_lists_the_commands(argv, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
    assert "demo" in capsys.readouterr().err
