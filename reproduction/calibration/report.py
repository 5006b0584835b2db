"""Run the grid, and give it as one picture and a few tables."""

from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.harness import print_table

from .cells import cells, named
from .measure import FOUND_AT, LEVELS, LIMITS, Measured, measure
from .studies import Cell

PICTURE = Path(__file__).parents[2] / "docs/calibration.png"
METHODS = {"all": 'tau="all"', "score": 'utility="score"', "cox": 'method="cox"'}
WORST = 2  # cells to name, by each measure


def measure_all() -> list[Measured]:
    """Each cell's seed is its number."""
    return Parallel(-1)(delayed(measure)(cell, seed) for seed, cell in enumerate(cells()))


def worst(found: list[Measured]) -> list[list[int]]:
    """Number the cells surest to be liberal at each of two levels, and those losing most power."""
    excess = np.nan_to_num([(each.rates - 2 * each.errors)[:2] for each in found], neginf=0)
    lost = np.array([np.diff(each.power)[0] * each.usual_is_valid for each in found])
    return [np.argsort(-by)[:WORST].tolist() for by in (*excess.T, lost)]


def draw(grid: list[Cell], found: list[Measured]) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(12, 4.2), layout="constrained")
    points = np.array(
        [[(at, m.rates[0]), (at, m.rates[1]), m.power[::-1]] for at, m in enumerate(found)]
    )
    points[:, :2, 1] = np.maximum(points[:, :2, 1], 0.1)
    for panel, (ax, xy) in enumerate(zip(axes, points.swapaxes(0, 1), strict=True)):
        for method, label in METHODS.items():
            ax.scatter(*xy[[cell["method"] == method for cell in grid]].T, s=12, label=label)
        for place, at in enumerate(worst(found)[panel]):
            ax.annotate(str(at), xy[at], (4 - 22 * (place % 2), 3), textcoords="offset points")
        if panel < 2:
            ax.axhline(1, color="grey", linewidth=0.8)
            ax.axhline(LIMITS[panel], color="firebrick", linewidth=0.8, linestyle="--")
            ax.set(yscale="log", xlabel="cell", title=f"False positives at {LEVELS[panel]:g}")
            ticks = [0.1, 0.3, 1, LIMITS[panel], 10, 100][: 5 + panel]
            ax.set_yticks(ticks, ["≤ 0.1", *(f"{tick:g}" for tick in ticks[1:])])
    axes[0].set_ylabel("over nominal (the limit is dashed)")
    axes[0].legend(frameon=False)
    axes[2].axline((0, 0), slope=1, color="grey", linewidth=0.8)
    axes[2].set(title=f"Power at {FOUND_AT}", xlabel="the usual test", ylabel="qascreen")
    figure.savefig(PICTURE, dpi=90)


def rates(measured: Measured) -> list[str]:
    return [f"{r:.2f} ({e:.2f})" for r, e in zip(measured.rates, measured.errors, strict=True)]


def summarise(found: list[Measured]) -> list[object]:
    return [
        len(found),
        sum(not each.holds for each in found),
        sum(each.noticed > 0.9 for each in found),
        " / ".join(
            f"{r:.2f}" for r in np.nanmean([each.rates for each in found if each.holds], axis=0)
        ),
        " / ".join(f"{p:.2f}" for p in np.mean([m.power for m in found], axis=0)),
        " / ".join(str(sum(each.is_weak(errors) for each in found)) for errors in (0, 2)),
        f"{np.divide(*np.vstack([each.intervals for each in found]).sum(axis=0)):.3f}",
        sum(not each.covers for each in found),
        f"{np.mean([error for each in found for error in each.family_wise]):.3f}",
        f"{np.mean([error for each in found for error in each.missed]):.3f}",
    ]


def report(found: list[Measured]) -> None:
    grid = cells()
    draw(grid, found)
    header = [
        "cells",
        "over a limit",
        "with a notice",
        "mean rate at 0.05 / 0.001 / 0.0001",
        "power / the usual test's",
        "cells under 0.85 of it / beyond error",
        "intervals that exclude 1",
        "cells over their limit",
        "any `p_fwer` ≤ 0.1",
        "`effects` excludes 1",
    ]
    failing = [at for at, each in enumerate(found) if not (each.holds and each.covers)]
    pairs = list(zip(grid, found, strict=True))
    rows = [
        (f"`{label}`", *summarise([m for cell, m in pairs if cell["method"] == method]))
        for method, label in METHODS.items()
    ]
    print_table(["method", *header], rows)
    rows = [
        (f"{at}: {named(grid[at])}", *rates(m), " / ".join(f"{p:.2f}" for p in m.power))
        for at in dict.fromkeys([*np.ravel(worst(found)).tolist(), *failing])
        for m in [found[at]]
    ]
    print_table(
        ["the worst cells", "at 0.05", "at 0.001", "at 0.0001", "power / the usual test's"], rows
    )
    sound = pd.Series([m.noticed for c, m in pairs if c["tied to"] is None and not c["cluster"]])
    print(f"With nothing tied to the features, {sound.mean():.2%} of studies gave a notice.\n")
    print(f"{np.mean([each.refused for each in found]):.2%} of all studies were refused.\n")


def run() -> None:
    """Print the tables, and write the picture into the manual."""
    report(measure_all())


def run_outcomes() -> None:
    """Screen each small cell of tau="all" as one of two outcomes, which lacks some rows."""
    grid = [
        c for c in cells() if c["method"] == "all" and c["rows"] <= 2000 and not c["interaction"]
    ]
    found = Parallel(-1)(
        delayed(measure)(cell, seed, 0.4, False, True) for seed, cell in enumerate(grid)
    )
    means = np.nanmean([each.rates for each in found], axis=0)
    row = len(grid), sum(not each.holds for each in found), *(f"{rate:.2f}" for rate in means)
    print_table(["cells", "over a limit", *(f"mean rate at {level:g}" for level in LEVELS)], [row])
