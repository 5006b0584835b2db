"""The data, the clock and the table that the benchmarks share."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping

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


def in_new_process(code: str, env: Mapping[str, str] | None = None) -> str:
    """Run Python code, and return what it prints."""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True).stdout


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a Markdown table."""
    header = list(header)
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
