"""The screen over all quantiles: beside R's Cox loops, on other data, and under each design."""

import shutil
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import qascreen as qa
from qascreen.inputs.outcome.durations import negative_times
from qascreen.present.notices import notices

from . import biobank
from .harness import N, P, features, frame, in_r, print_table, seconds, worth_of_two_threads

SURV, TURNS = "Surv(time, status) ~ .", 10
screen = partial(qa.screen, n_jobs=2, progress=False)


def beside_r() -> None:
    """R fits a tenth of the features a turn, so drift falls on all alike."""
    x = features()
    data = frame(x, censored=True)
    gains = screen(SURV, data, method="cox").utility.to_numpy()
    ours = {
        '`tau="all"`, two threads': lambda: screen(SURV, data, "all").to_frame(),
        '`tau="all"`, one thread': lambda: screen(SURV, data, "all", n_jobs=1).to_frame(),
        "`tau=0.5`, two threads": lambda: screen(SURV, data).to_frame(),
        "numpy's `argsort` of each column, one thread": partial(np.argsort, x.T.copy()),
    }
    times = defaultdict(list)
    for part in np.array_split(np.arange(P), TURNS):
        for name, elapsed in seconds(ours, rounds=7).items():
            times[name].append(elapsed / P)
        if shutil.which("Rscript"):
            rows = np.vstack([data["time"], data["status"], x.T[part]])
            whole, bare, *theirs = in_r(Path(__file__).with_suffix(".R"), rows)
            np.testing.assert_allclose(theirs, gains[part], rtol=1e-5, atol=1e-7)
            times["R, a loop of `coxph`"].append(whole / len(part))
            times["R, a loop of the bare `coxph.fit`"].append(bare / len(part))
    each = {name: np.median(values) * 1e6 for name, values in times.items()}
    unit = next(iter(each.values()))
    rows = [(name, f"{time:,.1f}", f"{time / unit:,.2f}x") for name, time in each.items()]
    print_table([f"n = {N}, p = {P}, a third censored", "µs a feature", "over the first"], rows)
    print(f"Two threads did plain arithmetic {worth_of_two_threads():.1f}x as fast as one.\n")


def interaction_beside_r() -> None:
    x = features()
    data = frame(x, censored=True).assign(arm=np.arange(N) % 2)
    run = partial(screen, SURV, data, interaction="arm")
    z = run(method="cox").to_frame().set_index("feature")["z"][data.columns[:P]].to_numpy()
    ours = {'`tau="all"`': partial(run, "all"), '`method="cox"`': partial(run, method="cox")}
    times = defaultdict(list)
    for part in np.array_split(np.arange(P), TURNS)[::2]:
        for name, elapsed in seconds(ours, rounds=3).items():
            times[name].append(elapsed / P)
        rows = np.vstack([data["time"], data["status"], data["arm"], x.T[part]])
        elapsed, *theirs = in_r(Path(__file__).with_name("interaction.R"), rows)
        np.testing.assert_allclose(theirs, -z[part], rtol=1e-4, atol=1e-5)
        times["R"].append(elapsed / len(part))
    ratios = [f"{np.median(times['R']) / np.median(times[name]):.0f}x" for name in ours]
    print_table(["`interaction`", *ours], [["times as fast as `coxph(y ~ x * arm)`", *ratios]])


def on_other_data() -> None:
    rng, x = np.random.default_rng(2), features()
    matrices = {
        "plain": x,
        "ten times the columns": features(p=10 * P),
        "ten times the rows": features(n=10 * N),
        "genotypes 0/1/2": rng.binomial(2, rng.uniform(0.05, 0.5, P), (N, P)).astype(float),
        "counts, 85% zeros": rng.poisson(8, (N, P)) * (rng.random((N, P)) < 0.15).astype(float),
        "5% missing in every column": np.where(rng.random((N, P)) < 0.05, np.nan, x),
    }
    calls = {k: partial(screen, SURV, frame(v, censored=True), "all") for k, v in matrices.items()}
    times = seconds(calls, rounds=15)
    rows = [(name, f"{time / times['plain']:.1f}x") for name, time in times.items()]
    print_table(['`tau="all"`', "over the plain screen"], rows[1:])


def under_designs() -> None:
    rng, data = np.random.default_rng(3), frame(features(), censored=True)
    extra = {
        "site": rng.integers(0, 5, N),
        "entry": np.minimum(rng.uniform(-6, 0, N), data["time"] - 0.1),
        "w": rng.choice([1.0, 5.0], N),
        "id": np.arange(N) // 2,
        "rival": (data["status"] == 0) & (rng.random(N) < 0.4),
    }
    designs = {
        "plain": (SURV, [], {}),
        "five strata": (f"{SURV} + strata(site)", ["site"], {}),
        "delayed entry": ("Surv(entry, time, status) ~ .", ["entry"], {}),
        "case weights": (SURV, ["w"], {"weights": "w"}),
        "competing risks": ("Surv(time, status, competing=rival) ~ .", ["rival"], {}),
        "clusters of two": (f"{SURV} + cluster(id)", ["id"], {}),
        "two covariates": (SURV, [], {"given": ["x1", "x2"]}),
    }
    methods = {
        '`tau="all"`': {"tau": "all"},
        '`method="cox"`': {"method": "cox"},
        "`tau=0.3`": {"tau": 0.3},
    }
    table = pd.DataFrame("", list(designs), list(methods))
    for label, method in methods.items():
        calls = {
            name: partial(
                screen, formula, data.assign(**{c: extra[c] for c in columns}), **method, **options
            )
            for name, (formula, columns, options) in designs.items()
            if not (label == "`tau=0.3`" and "+" in formula)
        }
        times = seconds(calls, rounds=15)
        for name, time in times.items():
            table.loc[name, label] = f"{time / times['plain']:.1f}x"
    print_table(["over the same screen without it", *methods], table[1:].itertuples())


def measure() -> None:
    """Print the tables."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    beside_r()
    if shutil.which("Rscript"):
        interaction_beside_r()
    on_other_data()
    under_designs()


def measure_notices() -> None:
    """Time the checks for traps, as a share of the screen that they follow."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    data, given = biobank.cohort(biobank.ROWS, 300)
    screens = {
        f"n = {N}, p = {P:,}": partial(screen, SURV, frame(features(), censored=True), "all"),
        "a shipped breast cohort": partial(screen, SURV, qa.datasets.load_breast("gse4335"), "all"),
        "a biobank of 300 proteins": partial(biobank.screen, data, given, tau="all"),
    }
    rows = []
    for name, call in screens.items():
        store = call()._store
        checks = {
            "checks": lambda store=store: [
                *notices(store),
                *negative_times(store.screening.response),
            ]
        }
        whole, checking = seconds(
            {"screen": call} | checks, 3 if "biobank" in name else 21
        ).values()
        rows.append((name, f"{checking / whole:.1%}"))
    print_table(["the notices", "share of the screen's time"], rows)
