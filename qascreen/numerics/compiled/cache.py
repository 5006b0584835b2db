"""Say where numba keeps the machine code of each module of twins.

Left alone, numba writes beside the sources, where pip leaves the files behind, and it notices an
edit only to the file of the function that Python calls. So each module gets a folder in the
user's cache, named by a digest of everything that its code depends on. After an upgrade or an
edit the name differs, and old code is never found.
"""

import functools
import hashlib
import os
import platform
import re
import shutil
import sys
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import platformdirs

UNUSED_SECONDS = 60 * 24 * 3600  # a folder that has gone unused for so long is removed
MARK = "complete"  # a file that is written once the whole module has been compiled

_INSTALLED_IN = Path(__file__).parents[3]
_PACKAGE_IMPORT = re.compile(r"^from (qascreen[\w.]*) import", re.MULTILINE)


@functools.cache  # by a later call, an upgrade may have replaced the code that is running
def folder_of(name: str) -> Path | None:
    """Name the folder of a module of twins. It is None if there is nowhere to write."""
    root = _writable_root()
    if root is None:
        return None
    try:
        return root / f"{name}-{_digest(name)}"
    except OSError:  # the package was installed without its sources
        return None


def is_complete(name: str) -> bool:
    """Tell whether a module of twins can be loaded with no compiling."""
    folder = folder_of(name)
    return folder is not None and (folder / MARK).exists()


def mark_complete(name: str) -> None:
    """Record that a module has been compiled, and that it was used today."""
    folder = folder_of(name)
    if folder is None:
        return
    with suppress(OSError):  # a cache that fails only costs a compilation
        is_new = not (folder / MARK).exists()
        (folder / MARK).touch()
        if is_new:
            _remove_unused(folder.parent)


def _writable_root() -> Path | None:
    """Prefer the place that the user chose for numba's files to the usual one."""
    candidates = []
    if os.environ.get("NUMBA_CACHE_DIR"):
        candidates.append(Path(os.environ["NUMBA_CACHE_DIR"], "qascreen").absolute())
    with suppress(RuntimeError, KeyError):  # the user has no home directory
        candidates.append(platformdirs.user_cache_path("qascreen"))
    for root in filter(Path.is_absolute, candidates):
        with suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
        if os.access(root, os.W_OK):
            return root
    return None


def _digest(name: str) -> str:
    digest = hashlib.sha256(_platform().encode())
    for path in sorted(_sources(Path(__file__).with_name(f"{name}.py"))):
        # numba itself compiles again if a file has been moved or touched.
        digest.update(f"{path} {path.stat().st_mtime}".encode())
        digest.update(path.read_bytes())
    return digest.hexdigest()[:24]


@functools.cache
def _platform() -> str:
    """Describe what machine code depends on, other than our sources."""
    from llvmlite.binding import get_host_cpu_name

    libraries = [version(library) for library in ("numba", "llvmlite", "numpy")]
    settings = sorted(
        f"{variable}={value}"
        for variable, value in os.environ.items()
        if variable.startswith("NUMBA_") and variable != "NUMBA_CACHE_DIR"
    )
    return repr((sys.version, platform.machine(), get_host_cpu_name(), libraries, settings))


def _sources(module: Path) -> set[Path]:
    """Find a module and all that it imports from this package, however indirectly."""
    found = set()
    waiting = [module]
    while waiting:
        path = waiting.pop()
        if path not in found:
            found.add(path)
            waiting += _imported_by(path)
    return found


@functools.cache
def _imported_by(module: Path) -> list[Path]:
    names = _PACKAGE_IMPORT.findall(module.read_text("utf-8"))
    paths = [_INSTALLED_IN.joinpath(*name.split(".")).with_suffix(".py") for name in names]
    return [path for path in paths if path.is_file()]


def _remove_unused(root: Path) -> None:
    for mark in root.glob(f"*/{MARK}"):
        if time.time() - mark.stat().st_mtime > UNUSED_SECONDS:
            shutil.rmtree(mark.parent, ignore_errors=True)
