"""Keep the machine code of each module of twins between processes.

Left alone, numba writes beside the sources, where pip leaves the files behind, and it notices an
edit only to the file of the function that Python calls. So each module gets a folder in the
user's cache, named by a digest of everything that its code depends on. After an upgrade or an
edit the name differs, and old code is never found.

Once a module has been compiled, a mark in its folder records a checksum of numba's files. Code is
loaded only from a folder that matches its mark. A failure here only costs a compilation.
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
MARK = "complete"
DIGEST_LENGTH = 24  # hexadecimal digits

# These settings do not change machine code. joblib sets the number of threads in its workers.
IRRELEVANT_SETTINGS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER")

_INSTALLED_IN = Path(__file__).parents[3]
_IMPORTED_AT = time.time()
_FOLDER_NAME = re.compile(rf"\w+-[0-9a-f]{{{DIGEST_LENGTH}}}")
# This matches `from qascreen.a import b, c`, whose names may run over lines in parentheses.
_PACKAGE_IMPORT = re.compile(r"^from (qascreen[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

_abandoned: set[str] = set()  # the modules whose folders have failed in this process


def folder_of(name: str) -> Path | None:
    """Name the folder of a module of twins. It is None if the module cannot be cached."""
    if name in _abandoned:
        return None
    return _named_folder(name)


def abandon(name: str) -> None:
    """Stop using a module's folder, for the rest of this process."""
    _abandoned.add(name)


def is_complete(name: str) -> bool:
    """Tell whether a module of twins can be loaded with no compiling."""
    folder = folder_of(name)
    if folder is None:
        return False
    try:
        return (folder / MARK).read_bytes() == _checksum(folder)
    except OSError:
        return False


def clear(name: str) -> None:
    """Make numba ignore what is in a module's folder, which may be damaged.

    Only numba's indexes are removed, since another process may be writing there.
    """
    folder = folder_of(name)
    if folder is None:
        return
    for index in folder.glob("*/*.nbi"):
        with suppress(OSError):
            index.unlink()


def mark_complete(name: str) -> None:
    """Record that a module has just been compiled, and remove the folders that are long unused."""
    folder = folder_of(name)
    if folder is None:
        return
    with suppress(OSError):
        (folder / MARK).write_bytes(_checksum(folder))
    remove_unused(folder.parent)


def mark_used(name: str) -> None:
    """Record that a module was loaded today, so that its folder is kept."""
    folder = folder_of(name)
    if folder is not None:
        with suppress(OSError):
            os.utime(folder)


def remove_unused(root: Path) -> None:
    """Remove the folders of other versions, and of compilations that were interrupted."""
    for folder in root.glob("*-*"):
        with suppress(OSError):  # another process may be removing it too
            is_unused = time.time() - folder.stat().st_mtime > UNUSED_SECONDS
            if is_unused and _FOLDER_NAME.fullmatch(folder.name):
                shutil.rmtree(folder)


def _checksum(folder: Path) -> bytes:
    """Digest numba's indexes (.nbi) and machine code (.nbc), which it keeps in a subfolder."""
    checksum = hashlib.sha256()
    for path in sorted(folder.glob("*/*.nb[ic]")):
        checksum.update(path.name.encode())
        checksum.update(path.read_bytes())
    return checksum.hexdigest().encode()


@functools.cache  # by a later call, an upgrade may have replaced the code that is running
def _named_folder(name: str) -> Path | None:
    root = _writable_root()
    if root is None:
        return None
    digest = hashlib.sha256(_platform().encode())
    try:
        for path in sorted(_sources(Path(__file__).with_name(f"{name}.py"))):
            modified = path.stat().st_mtime
            if _IMPORTED_AT < modified <= time.time():
                return None  # this process may be running the file as it was before the edit
            # numba itself compiles again if a file has been moved or touched.
            digest.update(f"{path} {modified}".encode())
            digest.update(path.read_bytes())
    except OSError:  # the package was installed without its sources
        return None
    return root / f"{name}-{digest.hexdigest()[:DIGEST_LENGTH]}"


def _writable_root() -> Path | None:
    """Find where the folders go: the place that the user chose for numba, or else the usual one."""
    candidates = []
    if os.environ.get("NUMBA_CACHE_DIR"):
        candidates.append(Path(os.environ["NUMBA_CACHE_DIR"], "qascreen").absolute())
    with suppress(RuntimeError, KeyError):  # the user has no home directory
        candidates.append(platformdirs.user_cache_path("qascreen"))
    for root in candidates:
        if not root.is_absolute():  # with no home directory, it may begin with a bare "~"
            continue
        with suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
        if root.is_dir() and os.access(root, os.W_OK):
            return root
    return None


@functools.cache
def _platform() -> str:
    """Describe what machine code depends on, other than our sources."""
    from llvmlite.binding import get_host_cpu_name

    libraries = [version(library) for library in ("numba", "llvmlite", "numpy")]
    settings = []
    for variable, value in sorted(os.environ.items()):
        if variable.startswith("NUMBA_") and variable not in IRRELEVANT_SETTINGS:
            settings.append(f"{variable}={value}")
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
    """List the files of this package that a module imports at its top."""
    paths = []
    for origin, names in _PACKAGE_IMPORT.findall(module.read_text("utf-8")):
        place = _INSTALLED_IN.joinpath(*origin.split("."))
        if place.is_dir():  # what is imported from a folder may be modules
            paths += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
        else:
            paths.append(place.with_suffix(".py"))
    return [path for path in paths if path.is_file()]
