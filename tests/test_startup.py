"""What new processes do."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import qascreen as qa

SCREEN = """
import qascreen as qa
data = qa.simulate.example("1a", p=20, seed=0).data
print(qa.__file__, qa.screen("y ~ .", data, method={method!r}).ranking[:2])
"""


def run(code, folder, **env):
    command = [sys.executable, "-c", code]
    inherited = {k: v for k, v in os.environ.items() if not env or k != "NUMBA_CACHE_DIR"}
    done = subprocess.run(command, cwd=folder, env=inherited | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_importing_loads_no_heavy_library(tmp_path):
    loaded = set(run("import qascreen, sys; print(*sys.modules)", tmp_path).stdout.split())
    assert not loaded & {"numba", "sklearn", "statsmodels", "matplotlib", "patsy", "dask"}


def test_a_later_process_does_not_compile(tmp_path, small):
    qa.screen("y ~ .", small)
    assert "compiling" not in run(SCREEN.format(method="qasis"), tmp_path).stderr


def test_with_nowhere_to_cache_it_compiles_and_says_so(tmp_path):
    package = tmp_path / "qascreen"
    shutil.copytree(Path(qa.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the way of each folder stops even a user whom permissions would not.
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    done = run(SCREEN.format(method="sirs"), tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked)
    assert done.stderr.count("compiling") == 1
    assert str(package) in done.stdout
    assert "'x2'" in done.stdout
