"""Peak memory beyond the input, each case in a process of its own. It needs Linux's /proc."""

import pickle
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

import qascreen as qa

from .harness import in_new_process, print_table

ROWS = 1000
KINDS = ["C order", "Fortran order", "data frame", "memory-mapped", "sparse CSC", "sparse CSR"]


def _status(field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return int(found[1]) * 1024 / 1e6


def _matrix(kind: str, p: int, folder: str) -> Any:
    rng = np.random.default_rng(0)
    if kind.startswith("sparse"):
        layout = kind[-3:].lower()
        return scipy.sparse.random(ROWS, p, 0.05, layout, np.float32, rng)
    if kind == "C order":
        return rng.standard_normal((ROWS, p), np.float32)
    x = rng.standard_normal((p, ROWS), np.float32).T
    if kind == "memory-mapped":
        np.save(Path(folder, "x.npy"), x)
        x = np.load(Path(folder, "x.npy"), mmap_mode="r")
        x.sum()  # the file's pages are input, so they are brought in before measuring
    return pd.DataFrame(x, copy=False) if kind == "data frame" else x


def report(kind: str, p: int, tau: float | str) -> None:
    """Screen one float32 matrix, and print the seconds, the peak and the size of the result."""
    y = np.random.default_rng(1).standard_normal(ROWS)
    with tempfile.TemporaryDirectory() as folder:
        qa.screen_matrix(
            _matrix(kind, 1000, folder), y, tau
        ).summary()  # loads the libraries and compiled code
        x = _matrix(kind, p, folder)
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        before, start = _status("VmRSS"), time.perf_counter()
        fit = qa.screen_matrix(x, y, tau, n_jobs=2, progress=False)
        print(time.perf_counter() - start, _status("VmHWM") - before, len(pickle.dumps(fit)) / 1e6)


def report_estimates(p: int) -> None:
    """Print the peak of the borrowed order, which reads every feature again."""
    x = _matrix("Fortran order", p, "")
    y = x[:, 0] + np.random.default_rng(1).standard_normal(ROWS)
    qa.screen_matrix(x[:, :1000], y, "all").estimates(order="expected")
    fit = qa.screen_matrix(x, y, "all", progress=False)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    fit.estimates(order="expected")
    print(f'`estimates(order="expected")` at p = {p:,}: {_status("VmHWM") - before:.0f} MB more.')


def measure(kinds: list[str] = KINDS, p: int = 200_000) -> None:
    """Print a row for each kind of input."""
    if not Path("/proc/self/clear_refs").exists():
        print("Memory is measured on Linux only.")
        return
    rows = []
    for kind in kinds:
        rows.append([kind])
        for tau in ("all", 0.5):
            code = f"from benchmarks.memory import report; report({kind!r}, {p}, {tau!r})"
            elapsed, peak, result = map(float, in_new_process(code).split())
            rows[-1] += [f"{elapsed:.1f}", f"{peak:.0f}", f"{result:.0f}"]
    header = [
        f"{tau}: {what}" for tau in ('`"all"`', "0.5") for what in ("s", "peak MB", "pickle MB")
    ]
    print_table([f"float32, n = {ROWS}, p = {p:,}", *header], rows)
    if kinds is KINDS:
        print(in_new_process(f"from benchmarks import memory; memory.report_estimates({p})"))


def measure_million() -> None:
    """Screen a million features, which takes 4 GB."""
    measure(["Fortran order"], 1_000_000)
