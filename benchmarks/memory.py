"""Peak memory beyond the input, by the numpy definitions and by their compiled twins.

Each case runs in a process of its own, so that none reuses what another has freed. The peak is
read from /proc, and so only on Linux.
"""

import os
import pickle
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import qascreen as qa

from .harness import in_new_process, print_records

ROWS = 1000
FEATURES = 200_000
WARM_UP_FEATURES = 1000  # screened first, so that no library or compiled code counts in the peak
SPARSE_DENSITY = 0.05
SPARSE_FORMATS = {"sparse CSC": "csc", "sparse CSR": "csr"}
KINDS = ["C order", "Fortran order", "data frame", "memory-mapped", *SPARSE_FORMATS]
LEVELS = {'`"all"`': "all", "0.5": 0.5}
POLICIES = ("never", "always")  # the values of QASCREEN_COMPILE that force each path

STATUS = Path("/proc/self/status")
CLEAR_REFS = Path("/proc/self/clear_refs")

Matrix = np.ndarray | pd.DataFrame | sparse.spmatrix


# In the process of one case


def _megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+) kB", STATUS.read_text())
    return int(found[1]) * 1024 / 1e6


def _reset_peak() -> float:
    """Have the kernel forget its high-water mark, and give the megabytes that are held."""
    CLEAR_REFS.write_text("5")
    return _megabytes("VmRSS")


def _peak() -> float:
    return _megabytes("VmHWM")


def _by_columns(p: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((p, ROWS), np.float32).T


def _matrix(kind: str, p: int, folder: str) -> Matrix:
    """Draw `p` float32 features in one of `KINDS`. A mapped file is written into the folder."""
    rng = np.random.default_rng(0)
    if kind in SPARSE_FORMATS:
        return sparse.random(ROWS, p, SPARSE_DENSITY, SPARSE_FORMATS[kind], np.float32, rng)
    if kind == "C order":
        return rng.standard_normal((ROWS, p), np.float32)
    if kind == "Fortran order":
        return _by_columns(p)
    if kind == "data frame":
        return pd.DataFrame(_by_columns(p), copy=False)

    path = Path(folder, "x.npy")
    np.save(path, _by_columns(p))
    mapped = np.load(path, mmap_mode="r")
    mapped.sum()  # the file's pages are input, so they are brought in before measuring
    return mapped


def report(kind: str, p: int, tau: float | str) -> None:
    """Screen one matrix, and print the seconds, the peak and the size of the pickled result."""
    y = np.random.default_rng(1).standard_normal(ROWS)
    with tempfile.TemporaryDirectory() as folder:
        qa.screen_matrix(_matrix(kind, WARM_UP_FEATURES, folder), y, tau, progress=False).summary()
        x = _matrix(kind, p, folder)
        held_before = _reset_peak()
        start = time.perf_counter()
        fit = qa.screen_matrix(x, y, tau, n_jobs=2, progress=False)
        elapsed = time.perf_counter() - start
        peak = _peak() - held_before
        print(elapsed, peak, len(pickle.dumps(fit)) / 1e6)


def report_estimates(p: int) -> None:
    """Print the peak of the estimates in their expected order, which reads every feature again."""
    x = _by_columns(p)
    y = x[:, 0] + np.random.default_rng(1).standard_normal(ROWS)
    qa.screen_matrix(x[:, :WARM_UP_FEATURES], y, "all").estimates(order="expected")
    fit = qa.screen_matrix(x, y, "all", progress=False)
    held_before = _reset_peak()
    fit.estimates(order="expected")
    print(_peak() - held_before)


# In the process that prints the tables


def figures_of(call: str, policy: str) -> list[float]:
    """Call one of this module's reports in a new process, and read the numbers that it prints."""
    code = f"from benchmarks import memory; memory.{call}"
    printed = in_new_process(code, os.environ | {"QASCREEN_COMPILE": policy})
    return [float(number) for number in printed.split()]


def print_screens(kinds: list[str], p: int) -> None:
    """Print a row for each kind of input on each path."""
    records = []
    for kind in kinds:
        for policy in POLICIES:
            record = {f"float32, n = {ROWS}, p = {p:,}": kind, "compiled": policy}
            for label, tau in LEVELS.items():
                elapsed, peak, pickled = figures_of(f"report({kind!r}, {p}, {tau!r})", policy)
                record[f"{label}: s"] = f"{elapsed:.1f}"
                record[f"{label}: peak MB"] = f"{peak:.0f}"
                record[f"{label}: pickle MB"] = f"{pickled:.0f}"
            records.append(record)
    print_records(records)


def print_estimates(p: int) -> None:
    """Print what the estimates need beyond the screen, on each path."""
    records = []
    for policy in POLICIES:
        (peak,) = figures_of(f"report_estimates({p})", policy)
        label = '`estimates(order="expected")`'
        records.append({f"p = {p:,}": label, "compiled": policy, "peak MB": f"{peak:.0f}"})
    print_records(records)


def can_measure() -> bool:
    """Tell whether the system reports a peak, and say so if it does not."""
    if not CLEAR_REFS.exists():
        print("Memory is measured on Linux only.")
        return False
    return True


def measure() -> None:
    """Print the peaks of the screen of each kind of input, and then those of the estimates."""
    if can_measure():
        print_screens(KINDS, FEATURES)
        print_estimates(FEATURES)


def measure_million() -> None:
    """Screen a million features, which take 4 GB."""
    if can_measure():
        print_screens(["Fortran order"], 1_000_000)
