"""Run the grid, and give it as one picture and a few tables."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
from joblib import Parallel, delayed

from benchmarks.harness import print_records, print_table

from .cells import cells, named
from .measure import LEVELS, MOST_QUICK_ROWS, Measured, measure
from .picture import METHODS, Worst, save_picture
from .studies import Cell

WORST = 2  # cells to name, by each measure
OUTCOMES_EFFORT = 0.4  # the share of the usual number of studies, for `run_outcomes`


def measure_all(grid: list[Cell], **options: float | bool) -> list[Measured]:
    """Measure the cells on every core. Each cell's seed is its number."""
    jobs = [delayed(measure)(cell, seed, **options) for seed, cell in enumerate(grid)]
    return Parallel(n_jobs=-1)(jobs)


def worst_cells(found: list[Measured]) -> Worst:
    """Number the cells surest to be liberal at each of two levels, and those losing most power."""

    def largest(values: np.ndarray) -> list[int]:
        return np.argsort(-values)[:WORST].tolist()

    least_rates = np.nan_to_num([measured.least_rates for measured in found], neginf=0)
    lost_power = np.array([_lost_power(measured) for measured in found])
    return Worst(largest(least_rates[:, 0]), largest(least_rates[:, 1]), largest(lost_power))


def _lost_power(measured: Measured) -> float:
    ours, usual = measured.power
    return usual - ours if measured.usual_is_valid else 0.0


def _slashed(values: Iterable[float]) -> str:
    return " / ".join(f"{value:.2f}" for value in values)


def summarise(found: list[Measured]) -> dict[str, object]:
    """Sum up some cells, with an entry for each column of the table."""
    holding = [measured for measured in found if measured.holds]
    mean_rates = np.nanmean([measured.rates for measured in holding], axis=0)
    mean_power = np.mean([measured.power for measured in found], axis=0)
    weak = sum(measured.is_weak(errors=0) for measured in found)
    surely_weak = sum(measured.is_weak() for measured in found)

    intervals = []
    family_wise = []
    missed = []
    for measured in found:
        intervals += measured.intervals
        family_wise += measured.family_wise
        missed += measured.missed
    wrong_intervals, all_intervals = np.sum(intervals, axis=0)

    return {
        "cells": len(found),
        "over a limit": len(found) - len(holding),
        "with a notice": sum(measured.is_excused for measured in found),
        "mean rate at 0.05 / 0.001 / 0.0001": _slashed(mean_rates),
        "power / the usual test's": _slashed(mean_power),
        "cells under 0.85 of it / beyond error": f"{weak} / {surely_weak}",
        "intervals that exclude 1": f"{wrong_intervals / all_intervals:.3f}",
        "cells over their limit": sum(not measured.covers for measured in found),
        "any `p_fwer` ≤ 0.1": f"{np.mean(family_wise):.3f}",
        "`effects` excludes 1": f"{np.mean(missed):.3f}",
    }


def print_methods(grid: list[Cell], found: list[Measured]) -> None:
    """Print a row for each method, and one for a named level's test without an interaction."""
    records = []
    for method, label in METHODS.items():
        own = [found[number] for number, cell in enumerate(grid) if cell["method"] == method]
        records.append({"method": f"`{label}`"} | summarise(own))

    main_effects = []
    for cell, measured in zip(grid, found, strict=True):
        if cell["method"] == "score" and not cell["interaction"]:
            main_effects.append(measured)
    records.append({"method": f"`{METHODS['score']}`, no interaction"} | summarise(main_effects))
    print_records(records)


def print_worst(grid: list[Cell], found: list[Measured], worst: Worst) -> None:
    """Print the cells that the picture numbers, and any others that miss a limit."""
    failing = [number for number, own in enumerate(found) if not (own.holds and own.covers)]
    each_once = dict.fromkeys(chain(*worst, failing))
    records = []
    for number in each_once:
        measured = found[number]
        record = {"the worst cells": f"{number}: {named(grid[number])}"}
        for level, rate, error in zip(LEVELS, measured.rates, measured.errors, strict=True):
            record[f"at {level:g}"] = f"{rate:.2f} ({error:.2f})"
        record["power / the usual test's"] = _slashed(measured.power)
        records.append(record)
    print_records(records)


def print_needless_alarms(grid: list[Cell], found: list[Measured]) -> None:
    """Print how often a sound study got a notice, and how often any study was refused."""
    noticed = []
    for cell, measured in zip(grid, found, strict=True):
        if not cell["tied to"] and not cell["cluster"]:
            noticed.append(measured.noticed)
    print(f"With nothing tied to the features, {np.nanmean(noticed):.2%} of studies gave a notice.")
    print()
    refused = np.mean([measured.refused for measured in found])
    print(f"{refused:.2%} of all studies were refused.\n")


def report(grid: list[Cell], found: list[Measured]) -> None:
    """Print the tables, and write the picture into the manual."""
    worst = worst_cells(found)
    save_picture(grid, found, worst)
    print_methods(grid, found)
    print_worst(grid, found, worst)
    print_needless_alarms(grid, found)


def run() -> None:
    """Measure and report the whole grid."""
    grid = cells()
    report(grid, measure_all(grid))


def run_outcomes() -> None:
    """Screen each small cell of tau="all" as one of two outcomes, which lacks some rows."""
    grid = []
    for cell in cells():
        if cell["method"] == "all" and cell["rows"] <= MOST_QUICK_ROWS and not cell["interaction"]:
            grid.append(cell)
    found = measure_all(grid, effort=OUTCOMES_EFFORT, follow_up=False, shared=True)

    over_a_limit = sum(not measured.holds for measured in found)
    mean_rates = np.nanmean([measured.rates for measured in found], axis=0)
    header = ["cells", "over a limit", *(f"mean rate at {level:g}" for level in LEVELS)]
    row = [len(grid), over_a_limit, *(f"{rate:.2f}" for rate in mean_rates)]
    print_table(header, [row])
