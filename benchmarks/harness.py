"""The data, the clock and the printing that the benchmarks share."""

import argparse
import os
import platform
import shutil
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

# The everyday study.
N = 400  # subjects
P = 5000  # features

SURV = "Surv(time, status) ~ ."
TURNS = 10  # a slow peer fits a tenth of the features a turn, so that drift falls on all alike

Call = Callable[[], object]


# The data


def features(n: int = N, p: int = P) -> np.ndarray:
    """Draw independent standard normal features."""
    return np.random.default_rng(0).standard_normal((n, p))


def awkward_features() -> dict[str, np.ndarray]:
    """Draw matrices of the everyday size that have ties or gaps."""
    rng = np.random.default_rng(2)
    allele_frequencies = rng.uniform(0.05, 0.5, P)
    genotypes = rng.binomial(2, allele_frequencies, (N, P))
    reads = rng.poisson(8, (N, P))
    is_expressed = rng.random((N, P)) < 0.15
    is_missing = rng.random((N, P)) < 0.05
    return {
        "genotypes 0/1/2": genotypes.astype(float),
        "counts, 85% zeros": np.where(is_expressed, reads, 0.0),
        "5% missing in every column": np.where(is_missing, np.nan, features()),
    }


def frame(x: np.ndarray, censored: bool = False) -> pd.DataFrame:
    """Add a response that depends on three features, about a third of it censored if asked."""
    rng = np.random.default_rng(1)
    trend, curve, spread = np.nan_to_num(x[:, :3]).T
    y = trend + curve**2 + np.exp(spread / 2) * rng.standard_normal(len(x))
    data = pd.DataFrame(x, columns=[f"x{number}" for number in range(1, x.shape[1] + 1)])
    if not censored:
        return data.assign(y=y)
    end = rng.uniform(-2, 7, len(x))
    return data.assign(time=np.minimum(y, end), status=(y <= end).astype(int))


def turns() -> list[np.ndarray]:
    """Cut the everyday study's columns into the parts that a slow peer fits in turn."""
    return np.array_split(np.arange(P), TURNS)


# The clock


def once(call: Call) -> float:
    """Give the seconds of one call."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def seconds(calls: Mapping[str, Call], rounds: int) -> dict[str, float]:
    """Give each call's median warm time. The calls take turns, so drift falls on all alike."""
    for call in calls.values():
        call()  # to warm it
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            times[name].append(once(call))
    return {name: statistics.median(each) for name, each in times.items()}


def warm_seconds(call: Call, rounds: int) -> float:
    """Give one call's median warm time."""
    return seconds({"the call": call}, rounds)["the call"]


def over_plain(plain: Call, variants: Mapping[str, Call], rounds: int) -> dict[str, float]:
    """Give each variant's warm time, as a multiple of the plain call's."""
    times = seconds({"plain": plain, **variants}, rounds)
    return {name: times[name] / times["plain"] for name in variants}


def worth_of_two_threads() -> float:
    """Time plain arithmetic on two threads against one. Shared cores give well under 2."""
    values = np.ones(20_000)

    def work() -> None:
        for _ in range(500):
            np.einsum("i,i,i", values, values, values)

    def one_after_the_other() -> None:
        work()
        work()

    def side_by_side() -> None:
        jobs = [pool.submit(work), pool.submit(work)]
        for job in jobs:
            job.result()

    with ThreadPoolExecutor(2) as pool:
        times = seconds({"one": one_after_the_other, "two": side_by_side}, rounds=3)
    return times["one"] / times["two"]


# Other processes


def in_new_process(code: str, env: Mapping[str, str] | None = None) -> str:
    """Run Python code, and return what it prints."""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True).stdout


def has_r(package: str = "survival") -> bool:
    """Tell whether R is installed, with this package."""
    if not shutil.which("Rscript"):
        return False
    attempt = subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True)
    return attempt.returncode == 0


def in_r(script: Path, rows: np.ndarray) -> list[float]:
    """Run an R script on a matrix with a row for each variable, and read what it prints."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.bin")
        rows.tofile(path)
        command = ["Rscript", str(script), str(path), str(rows.shape[1])]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [float(number) for number in printed.split()]


# The printing


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a Markdown table."""
    header = list(header)
    rule = ["---"] * len(header)
    for row in (header, rule, *rows):
        print("| " + " | ".join(str(entry) for entry in row) + " |")
    print(flush=True)


def print_records(records: Sequence[Mapping[str, object]]) -> None:
    """Print a Markdown table from rows that each map the headings to their entries."""
    header = list(records[0])
    rows = []
    for record in records:
        rows.append([record[heading] for heading in header])
    print_table(header, rows)


def print_columns(corner: str, columns: Mapping[str, Mapping[str, object]]) -> None:
    """Print a Markdown table from columns that each map the rows' labels to their entries.

    The first column has every label. What a later one lacks is left blank.
    """
    first_column, *_ = columns.values()
    rows = []
    for label in first_column:
        rows.append([label, *(column.get(label, "") for column in columns.values())])
    print_table([corner, *columns], rows)


def processor() -> str:
    """Name the processor, as closely as the system tells."""
    info = Path("/proc/cpuinfo")
    if info.exists():
        for line in info.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(": ")[2]
    return platform.machine()


def hardware() -> str:
    """Name the processor and the versions that the figures depend on."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "pandas"))
    return f"{processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, {libraries}"


# The command line


def chosen_sections(
    module: str, description: str, sections: Mapping[str, Call], usual: list[str]
) -> dict[str, Call]:
    """Give the sections that the command line names, or else the usual ones."""
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=description)
    parser.add_argument("sections", nargs="*", help=f"of {list(sections)}; by default {usual}")
    names = parser.parse_args().sections or usual
    unknown = set(names) - set(sections)
    if unknown:
        parser.error(f"{sorted(unknown)} is not among {list(sections)}")
    return {name: sections[name] for name in names}


def run_sections(sections: Mapping[str, Call]) -> None:
    """Print the hardware, and then run each section under its heading."""
    print(hardware(), end="\n\n")
    for name, section in sections.items():
        print(f"## {name}\n", flush=True)
        section()
