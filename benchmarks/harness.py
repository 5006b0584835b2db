"""The data, the clock and the printing that the benchmarks share."""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

N, P = 400, 5000


def features(n: int = N, p: int = P) -> np.ndarray:
    """Draw independent standard normal features."""
    return np.random.default_rng(0).standard_normal((n, p))


def frame(x: np.ndarray, censored: bool = False) -> pd.DataFrame:
    """Add a response that depends on three features, about a third of it censored if asked."""
    rng = np.random.default_rng(1)
    first = np.nan_to_num(x[:, :3])
    y = first[:, 0] + first[:, 1] ** 2 + np.exp(first[:, 2] / 2) * rng.standard_normal(len(x))
    data = pd.DataFrame(x, columns=[f"x{number}" for number in range(1, x.shape[1] + 1)])
    if not censored:
        return data.assign(y=y)
    end = rng.uniform(-2, 7, len(x))
    return data.assign(time=np.minimum(y, end), status=(y <= end).astype(int))


def seconds(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Give each call's median warm time. The calls take turns, so drift falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def worth_of_two_threads() -> float:
    """Time plain arithmetic on two threads against one. Shared cores give well under 2."""
    values = np.ones(20_000)

    def work(_: object) -> None:
        for _ in range(500):
            np.einsum("i,i,i", values, values, values)

    with ThreadPoolExecutor(2) as pool:
        calls = {"one": lambda: [*map(work, "ab")], "two": lambda: [*pool.map(work, "ab")]}
        times = seconds(calls, rounds=3)
    return times["one"] / times["two"]


def in_new_process(code: str, env: Mapping[str, str] | None = None) -> str:
    """Run Python code, and return what it prints."""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True).stdout


def in_r(script: Path, rows: np.ndarray) -> list[float]:
    """Run an R script on a matrix with a row for each variable, and read what it prints."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.bin")
        rows.tofile(path)
        command = ["Rscript", str(script), str(path), str(rows.shape[1])]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [*map(float, printed.split())]


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a Markdown table."""
    header = list(header)
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def print_records(records: Sequence[Mapping[str, object]]) -> None:
    """Print a Markdown table from rows that each map the headings to their entries."""
    header = list(records[0])
    rows = []
    for record in records:
        rows.append([record[heading] for heading in header])
    print_table(header, rows)


def hardware() -> str:
    """Name the processor and the versions that the figures depend on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "pandas"))
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {libraries}"
    )


def run_sections(
    module: str, description: str, sections: Mapping[str, Callable[[], None]], usual: list[str]
) -> None:
    """Run the sections that the command line names."""
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=description)
    parser.add_argument("sections", nargs="*", help=f"of {list(sections)}; by default {usual}")
    chosen = parser.parse_args().sections or usual
    if unknown := set(chosen) - set(sections):
        parser.error(f"{sorted(unknown)} is not among {list(sections)}")
    print(hardware(), end="\n\n")
    for name in chosen:
        print(f"## {name}\n", flush=True)
        sections[name]()
