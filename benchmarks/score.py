"""The screen over all quantiles: beside R's Cox loops, on other data, and under each design."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import qascreen as qa
from qascreen.inputs.outcome.durations import negative_times
from qascreen.present.notices import notices

from . import biobank
from .harness import (
    SURV,
    Call,
    N,
    P,
    awkward_features,
    features,
    frame,
    has_r,
    in_r,
    over_plain,
    print_columns,
    print_table,
    seconds,
    turns,
    worth_of_two_threads,
)

NOTICED_PROTEINS = 300  # of the biobank whose notices are timed
screen = partial(qa.screen, n_jobs=2, progress=False)


def beside_r() -> None:
    """Print the time for a feature beside R's, having checked that R finds the same Cox gains."""
    x = features()
    data = frame(x, censored=True)
    gains = screen(SURV, data, method="cox").utility.to_numpy()
    yardstick = '`tau="all"`, two threads'
    ours = {
        yardstick: lambda: screen(SURV, data, "all").to_frame(),
        '`tau="all"`, one thread': lambda: screen(SURV, data, "all", n_jobs=1).to_frame(),
        "`tau=0.5`, two threads": lambda: screen(SURV, data).to_frame(),
        "numpy's `argsort` of each column, one thread": partial(np.argsort, x.T.copy()),
    }

    per_feature = defaultdict(list)
    with_r = has_r()
    for columns in turns():
        for name, elapsed in seconds(ours, rounds=7).items():
            per_feature[name].append(elapsed / P)
        if with_r:
            variables = np.vstack([data["time"], data["status"], x.T[columns]])
            whole, bare, *their_gains = in_r(Path(__file__).with_name("score.R"), variables)
            np.testing.assert_allclose(their_gains, gains[columns], rtol=1e-5, atol=1e-7)
            per_feature["R, a loop of `coxph`"].append(whole / len(columns))
            per_feature["R, a loop of the bare `coxph.fit`"].append(bare / len(columns))

    medians = {name: np.median(times) for name, times in per_feature.items()}
    rows = []
    for name, median in medians.items():
        rows.append([name, f"{1e6 * median:,.1f}", f"{median / medians[yardstick]:,.2f}x"])
    print_table([f"n = {N}, p = {P}, a third censored", "µs a feature", "over the first"], rows)
    print(f"Two threads did plain arithmetic {worth_of_two_threads():.1f}x as fast as one.\n")


def interaction_beside_r() -> None:
    """Print the speed of the tests of interaction, having checked Cox's z against R's."""
    x = features()
    data = frame(x, censored=True).assign(arm=np.arange(N) % 2)
    trial = partial(screen, SURV, data, interaction="arm")
    table = trial(method="cox").to_frame().set_index("feature")
    z = table.loc[data.columns[:P], "z"].to_numpy()
    ours = {'`tau="all"`': partial(trial, "all"), '`method="cox"`': partial(trial, method="cox")}

    per_feature = defaultdict(list)
    for columns in turns()[::2]:
        for name, elapsed in seconds(ours, rounds=3).items():
            per_feature[name].append(elapsed / P)
        variables = np.vstack([data["time"], data["status"], data["arm"], x.T[columns]])
        elapsed, *their_z = in_r(Path(__file__).with_name("interaction.R"), variables)
        # R's z is positive for a higher hazard, and ours for a longer life.
        np.testing.assert_allclose(their_z, -z[columns], rtol=1e-4, atol=1e-5)
        per_feature["R"].append(elapsed / len(columns))

    medians = {name: np.median(times) for name, times in per_feature.items()}
    ratios = [f"{medians['R'] / medians[name]:.0f}x" for name in ours]
    print_table(["`interaction`", *ours], [["times as fast as `coxph(y ~ x * arm)`", *ratios]])


def on_other_data() -> None:
    """Print what larger matrices, ties and gaps cost."""

    def screen_of(x: np.ndarray) -> Call:
        return partial(screen, SURV, frame(x, censored=True), "all")

    matrices = {
        "ten times the columns": features(p=10 * P),
        "ten times the rows": features(n=10 * N),
        **awkward_features(),
    }
    variants = {name: screen_of(x) for name, x in matrices.items()}
    ratios = over_plain(screen_of(features()), variants, rounds=15)
    rows = [[name, f"{ratio:.1f}x"] for name, ratio in ratios.items()]
    print_table(['`tau="all"`', "over the plain screen"], rows)


def screens_under_designs(method: dict[str, object]) -> dict[str, Call]:
    """Set up a method's screen of the everyday study under each design."""
    rng = np.random.default_rng(3)
    data = frame(features(), censored=True)
    stratified = data.assign(site=rng.integers(0, 5, N))
    delayed = data.assign(entry=np.minimum(rng.uniform(-6, 0, N), data["time"] - 0.1))
    weighted = data.assign(w=rng.choice([1.0, 5.0], N))
    with_rivals = data.assign(rival=(data["status"] == 0) & (rng.random(N) < 0.4))
    clustered = data.assign(id=np.arange(N) // 2)

    run = partial(screen, **method)
    return {
        "five strata": partial(run, f"{SURV} + strata(site)", stratified),
        "delayed entry": partial(run, "Surv(entry, time, status) ~ .", delayed),
        "case weights": partial(run, SURV, weighted, weights="w"),
        "competing risks": partial(run, "Surv(time, status, competing=rival) ~ .", with_rivals),
        "clusters of two": partial(run, f"{SURV} + cluster(id)", clustered),
        "two covariates": partial(run, SURV, data, given=["x1", "x2"]),
    }


def under_designs() -> None:
    """Print what each design costs each method."""
    methods = {
        '`tau="all"`': {"tau": "all"},
        '`method="cox"`': {"method": "cox"},
        "`tau=0.3`": {"tau": 0.3},
    }
    data = frame(features(), censored=True)
    columns = {}
    for label, method in methods.items():
        designs = screens_under_designs(method)
        if label == "`tau=0.3`":  # the paper's screen takes neither
            del designs["five strata"]
            del designs["clusters of two"]
        ratios = over_plain(partial(screen, SURV, data, **method), designs, rounds=15)
        columns[label] = {name: f"{ratio:.1f}x" for name, ratio in ratios.items()}
    print_columns("over the same screen without it", columns)


def measure() -> None:
    """Print the tables."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    beside_r()
    if has_r():
        interaction_beside_r()
    on_other_data()
    under_designs()


def share_of_checks(call: Callable[[], qa.ScreenResult], rounds: int) -> str:
    """Time the checks behind a screen's notices alone, as a share of the whole screen."""
    store = call()._store

    def check() -> list[str]:
        return [*notices(store), *negative_times(store.screening.response)]

    times = seconds({"screen": call, "checks": check}, rounds)
    return f"{times['checks'] / times['screen']:.1%}"


def measure_notices() -> None:
    """Print what the notices cost on three kinds of study."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    everyday = partial(screen, SURV, frame(features(), censored=True), "all")
    breast = partial(screen, SURV, qa.datasets.load_breast("gse4335"), "all")
    data, given = biobank.cohort(biobank.ROWS, NOTICED_PROTEINS)
    large = partial(biobank.screen, data, given, tau="all")
    rows = [
        [f"n = {N}, p = {P:,}", share_of_checks(everyday, rounds=21)],
        ["a shipped breast cohort", share_of_checks(breast, rounds=21)],
        [f"a biobank of {NOTICED_PROTEINS} proteins", share_of_checks(large, rounds=3)],
    ]
    print_table(["the notices", "share of the screen's time"], rows)
