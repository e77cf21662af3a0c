"""Compiled programs on disk."""

import json
import os
import subprocess
import sys
import warnings
import weakref
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

from bssjax._runtime import cache, programs

# As users run it: with the compiler's own settings.
SCRIPT = """
import json, sys
import numpy as np, jax, bssjax

compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
settings = dict(jax.config.values)
sources = np.random.default_rng(0).laplace(size=(int(sys.argv[1]), 4))
result = bssjax.separate(sources @ np.tri(4))
worst = abs(np.corrcoef(sources.T, result.sources.T)[:4, 4:]).max(1).min()
assert worst > 0.99 and settings == jax.config.values
modules = [name for name in ("scipy.stats", "sklearn", "matplotlib") if name in sys.modules]
count = sum("backend_compile" in name for name in compiled)
print(json.dumps([count, result.sources.sum(1)[:9].tolist(), modules]))
"""


def start(folder, n_samples):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", SCRIPT, str(n_samples)]
    environment["BSSJAX_CACHE"] = str(folder)
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)


def finish(process):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0
    return json.loads(output)


@pytest.mark.slow
def test_later_processes_compile_nothing_whatever_the_length(tmp_path):
    first, twin = map(finish, [start(tmp_path, 5000), start(tmp_path, 5000)])
    again, longer = map(finish, [start(tmp_path, 5000), start(tmp_path, 21_000)])
    assert max(first[0], twin[0]) > 0
    assert again[0] == 0
    assert longer[0] <= 1  # larger mixtures have a pass of their own
    assert first[1] == twin[1] == again[1]
    assert not first[2]


def double(x):
    return 2 * x


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a program as a new process would, and says whether it had to be compiled."""
    monkeypatch.setenv("BSSJAX_CACHE", str(tmp_path / "cache"))
    build, built = programs._build, []
    monkeypatch.setattr(programs, "_build", lambda *given: built.append(1) or build(*given))

    def run():
        monkeypatch.setattr(programs, "_loaded", type(programs._loaded)())
        built.clear()
        x = np.arange(3, dtype=np.float32)
        np.testing.assert_array_equal(programs.load(jax.devices()[0], double, x)(x), [0, 2, 4])
        return bool(built)

    assert run()
    assert not run()
    return run


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(b""),
        lambda path: cache.write(path.parent, path.stem, b"sealed, but no program"),
        lambda path: path.chmod(0o666),
    ],
    ids=["truncated", "empty", "foreign", "open to others"],
)
def test_a_spoilt_entry_is_compiled_again(run, spoil):
    (path,) = cache.folder().iterdir()
    assert (path.stat().st_mode & 0o777, path.parent.stat().st_mode & 0o777) == (0o600, 0o700)
    spoil(path)
    assert run()
    assert not run()


def test_other_code_or_settings_do_not_share_programs(run, monkeypatch):
    with jax.enable_x64(True):
        assert run()
    monkeypatch.setattr(programs, "_setting", lambda device: "another release")
    assert run()


@pytest.mark.parametrize("place", ["off", f"{__file__}/not a folder"])
def test_without_a_place_to_write_it_only_compiles(run, monkeypatch, tmp_path, place):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BSSJAX_CACHE", place)
    assert run()
    assert run()
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]


@pytest.mark.parametrize("place", [None, "~/programs"])
def test_without_a_home_it_only_compiles(run, monkeypatch, tmp_path, place):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "XDG_CACHE_HOME", "BSSJAX_CACHE"):
        monkeypatch.delenv(name, raising=False)
    if place:
        monkeypatch.setenv("BSSJAX_CACHE", place)
    monkeypatch.setattr(pytest.importorskip("pwd"), "getpwuid", {}.__getitem__)
    assert run()
    assert run()
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]


def test_a_folder_open_to_the_group_is_unused_with_one_warning(run):
    cache.folder().chmod(0o770)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert run()
        assert run()
    assert [str(cache.folder()) in str(warning.message) for warning in caught] == [True]


def test_code_in_a_zip_has_the_digest_of_its_files(tmp_path):
    package = Path(programs.__file__).parents[1]
    with zipfile.ZipFile(tmp_path / "code.zip", "w") as archive:
        for path in package.rglob("*.py"):
            archive.write(path, path.relative_to(package.parent))
    script = "from bssjax._runtime import programs as p; print(p.__file__, p.source_digest())"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "code.zip")}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=tmp_path)
    assert b"code.zip" in output
    assert output.decode().split()[-1] == programs.source_digest()


def test_a_program_beyond_the_limit_is_unloaded(run, monkeypatch):
    monkeypatch.setattr(programs, "_MOST_LOADED", 1)
    (first,) = map(weakref.ref, programs._loaded.values())
    programs.load(jax.devices()[0], double, x := np.ones(2, np.float32))(x)
    assert first() is None


def test_the_least_used_entries_go_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 2500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate("ab"):
        cache.write(tmp_path, key, bytes(1000))
        os.utime(next(tmp_path.glob(f"{key}.*")), (age, age))
    cache.read(tmp_path, "a")
    cache.write(tmp_path, "c", bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "notes"]
