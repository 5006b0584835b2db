"""What new processes do with the cache.

Most tests run a copy of the package, with a tiny module of twins added, which compiles at once.
"""

import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import qascreen as qa
from qascreen.numerics.compiled import cache

TINY_TWINS = """
import numpy as np
from qascreen.numerics.compiled.decorators import kernel
from qascreen.numerics.compiled.loops import dot

@kernel
def square(values):
    return dot(values, values, len(values))

def warm_up():
    square(np.ones(1))
"""

# It prints the answer, and how many times numba compiled the kernel.
USE_THE_TWIN = """
import os, numba, numpy as np
from qascreen.numerics.compiled.choice import load
square = load("tiny").square
assert numba.config.CACHE_DIR == os.environ["NUMBA_CACHE_DIR"]
print(square(np.arange(3.0)), len(square.stats.cache_misses))
"""
LOADED = "5.0 0"
COMPILED = "5.0 1"

EVERYDAY_SCREEN = """
import qascreen as qa
from qascreen.numerics.compiled import choice
data = qa.simulate.example("hazards", n=100, p=50, seed=0).data
qa.screen("Surv(time, status) ~ .", data, method="cox", progress=False)
print(list(choice._loaded))
"""


class Machine:
    """A folder that holds a copy of the package, a home directory and a cache."""

    def __init__(self, folder):
        self.folder = folder
        self.package = folder / "qascreen"
        self.cache = folder / "cache" / "qascreen"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(qa.__file__).parent, self.package, ignore=ignored)
        (self.package / "numerics/compiled/tiny.py").write_text(TINY_TWINS)

    def run(self, code, **settings):
        environment = {}
        for name, value in os.environ.items():
            if not name.startswith(("NUMBA_", "QASCREEN_")):
                environment[name] = value
        environment["PYTHONPATH"] = str(self.folder)
        environment["NUMBA_CACHE_DIR"] = "cache"
        environment["HOME"] = str(self.folder / "home")
        environment["XDG_CACHE_HOME"] = str(self.folder / "home")
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=self.folder,
            env=environment | settings,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        assert not list(self.package.rglob("*.nb[ic]")), "numba wrote beside the sources"
        return done

    def use_the_twin(self, first="", **settings):
        """Run the twin, and check that the user is told just when it compiles."""
        done = self.run(first + USE_THE_TWIN, **settings)
        _, compilations = done.stdout.split()
        assert done.stderr.count("compiling") == int(compilations)
        return done.stdout.strip()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_importing_loads_no_heavy_library(machine):
    loaded = set(machine.run("import qascreen, sys; print(*sys.modules)").stdout.split())
    assert not loaded & {"numba", "sklearn", "statsmodels", "matplotlib", "patsy", "dask"}


@pytest.mark.slow
def test_an_everyday_screen_with_an_empty_cache_compiles_nothing(machine):
    done = machine.run(EVERYDAY_SCREEN)
    assert done.stdout.strip() == "[]"
    assert "compiling" not in done.stderr


@pytest.mark.slow
def test_processes_share_a_cache(machine):
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(machine.run, [USE_THE_TWIN] * 3))
    assert {done.stdout.split()[0] for done in runs} == {"5.0"}
    # A worker of joblib has its own number of threads.
    assert machine.use_the_twin(NUMBA_NUM_THREADS="1") == LOADED
    assert len(list(machine.cache.iterdir())) == 1


@pytest.mark.slow
def test_a_damaged_cache_is_mended(machine):
    assert machine.use_the_twin() == COMPILED
    for pattern in ("*.nbc", "*.nbi"):
        (stored,) = machine.cache.rglob(pattern)
        stored.write_bytes(stored.read_bytes()[:-9])
        assert machine.use_the_twin() == COMPILED
    assert machine.use_the_twin() == LOADED


@pytest.mark.slow
def test_an_edit_to_any_source_or_an_upgrade_takes_effect(machine):
    assert machine.use_the_twin() == COMPILED
    loops = machine.package / "numerics/compiled/loops.py"
    loops.write_text(loops.read_text().replace("+= a[i] * b[i]", "+= 4 * a[i] * b[i]"))
    assert machine.use_the_twin() == "20.0 1"

    upgrade = "from qascreen.numerics.compiled import cache; cache.version = lambda name: '99'"
    assert machine.use_the_twin(first=upgrade) == "20.0 1"


@pytest.mark.slow
def test_a_source_that_is_edited_under_a_running_process_is_not_cached(machine):
    edit = (
        "import os, time, qascreen.numerics.compiled.loops as loops\n"
        "os.utime(loops.__file__, (time.time(), time.time()))"
    )
    assert machine.use_the_twin(first=edit) == COMPILED
    assert not list(machine.cache.iterdir())


@pytest.mark.slow
def test_with_nowhere_to_cache_it_compiles(machine):
    # A file in the way of a folder stops even a user whom permissions would not.
    blocked = str(machine.package / "__init__.py")
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    assert machine.use_the_twin(**places) == COMPILED


@pytest.mark.slow
def test_with_only_its_own_folder_blocked_it_compiles(machine):
    block = "from qascreen.numerics.compiled import cache; cache.folder_of('tiny').touch()"
    assert machine.use_the_twin(first=block) == COMPILED


@pytest.mark.slow
def test_with_no_room_for_the_code_it_compiles(machine):
    pytest.importorskip("resource")
    # To the process, this limit on the size of its files is like a full disk.
    limit = (
        "import resource, sys; sys.dont_write_bytecode = True\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    )
    assert machine.use_the_twin(first=limit) == COMPILED
    assert machine.use_the_twin() == COMPILED


@pytest.mark.slow
def test_with_numba_switched_off_a_twin_runs_as_python(machine):
    code = "from qascreen.numerics.compiled.choice import load; print(load('tiny').square([1, 2]))"
    assert machine.run(code, NUMBA_DISABLE_JIT="1").stdout.strip() == "5.0"
    assert not list(machine.cache.rglob("*.nb[ic]"))


def test_a_module_depends_on_what_it_imports_however_indirectly():
    sources = cache._sources(Path(cache.__file__).with_name("cox.py"))
    assert {"loops.py", "decorators.py", "cache.py", "sweep.py"} <= {path.name for path in sources}


def test_only_our_own_folders_that_are_long_unused_are_removed(tmp_path):
    digest = "a" * cache.DIGEST_LENGTH
    long_ago = time.time() - 2 * cache.UNUSED_SECONDS
    (tmp_path / f"recent-{digest}").mkdir()
    for name in (f"old-{digest}", "not-ours"):
        (tmp_path / name).mkdir()
        os.utime(tmp_path / name, (long_ago, long_ago))
    cache.remove_unused(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["not-ours", f"recent-{digest}"]
