"""What new processes do."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import pytest

import qascreen as qa
from qascreen.jit import cache
from qascreen.run.execution.threads import thread_count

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


@pytest.mark.slow
def test_a_later_process_does_not_compile(tmp_path, small):
    qa.screen("y ~ .", small)
    assert "compiling" not in run(SCREEN.format(method="qasis"), tmp_path).stderr


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(qa.__file__).parent, tmp_path / "qascreen", ignore=ignored)


@pytest.mark.slow
def test_with_nowhere_to_cache_it_compiles_and_says_so(tmp_path, package):
    # A file in the way of the folder stops even a user whom permissions would not.
    blocked = str(package / "__init__.py")
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    done = run(SCREEN.format(method="sirs"), tmp_path, **places)
    assert done.stderr.count("compiling") == 1
    assert str(package) in done.stdout
    assert "'x2'" in done.stdout


SIRS = """
import numba, numpy as np
from qascreen.fitters.comparison.sums import sirs_utilities
assert numba.config.CACHE_DIR == "cache"
print(sirs_utilities(np.arange(9.0)[None], np.arange(9.0))[0])
"""


@pytest.mark.slow
def test_the_cache_is_shared_mended_and_outdated_by_any_source(tmp_path, package):
    def sirs(_=None):
        done = run(SIRS, tmp_path, NUMBA_CACHE_DIR="cache", XDG_CACHE_HOME=str(tmp_path / "user"))
        return float(done.stdout), "compiling" in done.stderr

    with ThreadPoolExecutor(3) as pool:
        (value,) = {value for value, _ in pool.map(sirs, range(3))}
    assert sirs() == (value, False)
    (stored,) = (tmp_path / "cache/qascreen").iterdir()
    assert not [*package.rglob("*.nb?"), *package.rglob("*.kernel")]

    stored.write_bytes(stored.read_bytes()[:-9])
    assert sirs() == (value, True)

    # The kernel is in sums.py, and calls this through a routine.
    loops = package / "jit/loops.py"
    loops.write_text(loops.read_text().replace("+= a[i] * b[i]", "+= 4 * a[i] * b[i]"))
    assert sirs() == (pytest.approx(value / 4), True)


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    for used, name in enumerate(["c.kernel", "other.txt", "a.kernel", "b.kernel"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (used, used))
    cache.prune(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a.kernel", "b.kernel", "other.txt"]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_joblib_worker_keeps_to_its_share_of_the_cores(backend, monkeypatch):
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert thread_count(-1) == joblib.cpu_count()
    limit = {"inner_max_num_threads": 1} if backend == "loky" else {}
    with joblib.parallel_config(backend, **limit):
        counts = joblib.Parallel(2)(joblib.delayed(thread_count)(n) for n in (-1, 3))
    assert counts == [1, 3]


EVERY_KERNEL = """
import warnings, qascreen as qa
warnings.simplefilter("error", RuntimeWarning)
data = qa.simulate.example("hazards", n=60, p=5, seed=0).data
data = data.assign(s=[0, 1] * 30, g=[0, 1, 2] * 20)
for more, options in {calls}:
    fit = qa.screen("Surv(time, status) ~ ." + more, data, progress=False, **options)
    print(*fit.utility.round(6))
"""


@pytest.mark.parametrize("setting", ["NUMBA_DISABLE_JIT", "QASCREEN_PUBLIC_NUMBA"])
@pytest.mark.slow
def test_it_runs_with_no_compiler_and_on_public_numba(tmp_path, setting):
    calls = [("+ strata(s)", {"tau": "all"}), ("", {"tau": 0.3})]
    if setting == "NUMBA_DISABLE_JIT":  # the other compiles all that it runs
        calls += [("+ cluster(x5)", {"tau": "all", "given": "x1"}), ("", {"method": "cox"})]
        calls += [("", {"tau": 0.3, "censor": "beran"}), ("", {"tau": 0.3, "given": "x1"})]
    code = EVERY_KERNEL.format(calls=calls)
    ours = run(code, tmp_path, **{setting: "1", "NUMBA_CACHE_DIR": "cache"}).stdout.split()
    assert [*map(float, ours)] == pytest.approx(
        [*map(float, run(code, tmp_path).stdout.split())], abs=1e-5
    )
    assert not [*tmp_path.rglob("*.kernel")]
