"""What other options, features and sizes cost the paper's screen, as multiples of the plain one."""

import warnings
from functools import partial

import pandas as pd

import qascreen as qa

from .harness import SURV, Call, N, P, awkward_features, features, frame, over_plain, print_table

ITERATIVE = "`screen_iterative`, on Example 1a"
ITERATIVE_STUDIES = 5  # several, since the number of its rounds varies
BOUNDS = {  # the most that each variant should cost; those that are not listed have no bound
    "Kaplan-Meier weights": 1.5,
    "Beran weights": 8,
    "five levels": 4,
    "genotypes 0/1/2": 2,
    "counts, 85% zeros": 2,
    "5% missing in every column": 3,
    "ten times the columns": 12,
    "ten times the rows": 15,
    '`method="nis"`': 5,
    '`method="sirs"`': 5,
    '`method="dcsis"`': 20,
    '`method="cox"`': 5,
    ITERATIVE: 300,
}

screen = partial(qa.screen, "y ~ .", n_jobs=2, progress=False)


def variants(data: pd.DataFrame) -> dict[str, Call]:
    """Set up each variant of the screen of the everyday study."""
    survival = frame(features(), censored=True)
    censored_screen = partial(qa.screen, SURV, survival, n_jobs=2, progress=False)
    awkward = {name: partial(screen, frame(x)) for name, x in awkward_features().items()}
    apart = pd.DataFrame({name: data[name].to_numpy().copy() for name in data}, copy=False)
    return {
        "Kaplan-Meier weights": censored_screen,
        "Beran weights": partial(censored_screen, censor="beran"),
        "five levels": partial(screen, data, tau=[0.1, 0.25, 0.5, 0.75, 0.9]),
        **awkward,
        "ten times the columns": partial(screen, frame(features(p=10 * P))),
        "ten times the rows": partial(screen, frame(features(n=10 * N))),
        '`method="nis"`': partial(screen, data, method="nis"),
        '`method="sirs"`': partial(screen, data, method="sirs"),
        '`method="dcsis"`': partial(screen, data, method="dcsis"),
        '`method="cox"`': partial(censored_screen, method="cox"),
        '`scale="rank"`': partial(screen, data, scale="rank"),
        "two covariates": partial(screen, data, given=["x1", "x2"]),
        "columns stored apart, as from `read_csv`": partial(screen, apart),
    }


def cost_of_iterating() -> dict[str, float]:
    """Time the iterative screen over the plain one, on a design that needs it."""
    studies = [qa.simulate.example("1a", seed=seed).data for seed in range(ITERATIVE_STUDIES)]

    def plain() -> None:
        for data in studies:
            screen(data)

    def iterative() -> None:
        for data in studies:
            qa.screen_iterative("y ~ .", data, n_jobs=2, progress=False)

    return over_plain(plain, {ITERATIVE: iterative}, rounds=3)


def measure() -> None:
    """Print each variant's ratio beside its bound. All run on two threads."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    data = frame(features())
    ratios = over_plain(partial(screen, data), variants(data), rounds=15)
    ratios |= cost_of_iterating()
    rows = []
    for name, ratio in ratios.items():
        bound = f"{BOUNDS[name]}x" if name in BOUNDS else ""
        rows.append([name, f"{ratio:.1f}x", bound])
    print_table(["variant", "time over the plain screen's", "bound"], rows)
