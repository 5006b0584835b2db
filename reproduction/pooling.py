"""Set `pool`, from summaries alone, beside the stacked analysis; and count its notices."""

import pickle
import warnings
from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.random import Generator

import qascreen as qa
from benchmarks.harness import print_table

from .cohorts import DEVELOPMENT, HELD_BACK, survset, with_error
from .discoveries import BREAST, SURV

WIDTH, SPLITS, GENES = 200, 10, 3000
Draw = Callable[[int, tuple[int, int], Generator], np.ndarray]  # a cohort's number, and its shape


def carriers(share: float) -> Draw:
    return lambda k, shape, rng: 1.0 * rng.binomial(2, share / 2, shape)


def calls_and_dosages(k: int, shape: tuple[int, int], rng: Generator) -> np.ndarray:
    """The first cohort of each three has calls, the next good dosages, and the last poor ones."""
    calls = rng.binomial(2, np.geomspace(0.02, 0.4, shape[1]), shape)
    return np.clip(calls + [0, 0.03, 0.2][k % 3] * rng.standard_normal(shape), 0, 2)


def with_gaps(k: int, shape: tuple[int, int], rng: Generator) -> np.ndarray:
    return np.where(rng.random(shape) < 0.15 * (k % 4), np.nan, rng.standard_normal(shape))


STUDIES: dict[str, tuple[Draw, list[int]]] = {
    "normal features, 12 cohorts of 30": (lambda k, s, rng: rng.standard_normal(s), [30] * 12),
    "2% carriers, 12 of 300": (carriers(0.02), [300] * 12),
    "50% carriers, 3 of 300": (carriers(0.5), [300] * 3),
    "calls with dosages, 6 of 500": (calls_and_dosages, [500] * 6),
    "up to 45% missing, 4 of 200": (with_gaps, [200] * 4),
    "2% carriers, 30 to 30,000": (carriers(0.02), [30, 300, 3000, 30_000]),
}


def drawn(draw: Draw, sizes: list[int], width: int, rng: Generator, cases: bool = False) -> list:
    """Draw cohorts with their own baselines. Three features are real, each with a z of about 5."""
    frames, features = [], [draw(k, (n, width), rng) for k, n in enumerate(sizes)]
    slopes = 5 / np.sqrt(0.4 * sum(sizes)) / np.nanstd(np.vstack(features), axis=0)
    real = np.isin(np.arange(width), [0, width // 2, width - 1])
    for x in features:
        index = np.nan_to_num(x - np.nanmean(x, axis=0)) @ (real * slopes) + rng.normal(0, 0.3)
        life, end = rng.exponential(np.exp(-index)), rng.uniform(0, 1.2, len(x))
        outcome = {"time": np.minimum(life, end), "status": 1 * (life <= end)}
        outcome = {"case": 1 * (life < 0.5)} if cases else outcome
        frames.append(pd.DataFrame(x).add_prefix("g").assign(**outcome))
    return frames


def compared(frames: list, formula: str = SURV, **options: object) -> pd.DataFrame:
    """Give each feature's figures from the summaries, beside those of the stratified screen."""
    fits = [qa.screen(formula, each, "all", progress=False, **options) for each in frames]
    pooled = qa.pool([pickle.loads(pickle.dumps(fit.without_patients())) for fit in fits])
    stack = pd.concat(dict(enumerate(frames)), names=["cohort"]).reset_index("cohort")
    stacked = qa.screen(formula, stack, "all", strata="cohort", progress=False, **options)
    names = [name for name in stacked.ranking if name in pooled.ranking]
    ours, theirs = pooled.estimates(names), stacked.estimates(names)
    if (per_allele := ours["unit"] != theirs["unit"].str.removesuffix(" within strata")).any():
        theirs.loc[per_allele, "unit"] = "another"
        raw = stacked.estimates(names, scale="raw")
        for column in raw.filter(regex="ratio|upper"):
            stretch = np.where(raw["unit"] == "per SD", stack[names].std().to_numpy(), 1.0)
            theirs.loc[per_allele, column] = (raw[column] ** (1 / stretch))[per_allele]
    columns = ["odds_ratio", "or_upper"] if "odds_ratio" in ours else ["hazard_ratio", "hr_upper"]
    (a, a_top), (b, b_top) = (np.log(each[columns].to_numpy().T) for each in (ours, theirs))
    return pd.DataFrame({
        "gap": (a - b) / (b_top - b) * 1.96,
        "width": (a_top - a) / (b_top - b),
        "pooled": -np.log10(ours["p_value"]),
        "stacked": -np.log10(theirs["p_value"]),
        "heterogeneity": ours["heterogeneity_p_value"],
        "random": pooled.estimates(names, model="random")["p_value"],
    }).set_axis(names)  # fmt: skip


def run() -> None:
    """Print how far the pooled figures lie from the stacked ones."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng, rows = np.random.default_rng(0), []
    for name, (draw, sizes) in STUDIES.items():
        table = pd.concat([compared(drawn(draw, sizes, WIDTH, rng)) for _ in range(5)])
        real, gaps = table.index.isin(["g0", f"g{WIDTH // 2}", f"g{WIDTH - 1}"]), table["gap"].abs()
        nulls = (
            10 ** -table["pooled"],
            10 ** -table["stacked"],
            table["random"],
            table["heterogeneity"],
        )
        rows.append((
            name,
            f"{gaps.median():.3f}; {gaps.max():.2f}",
            f"{(table['pooled'] - table['stacked']).abs().median():.2f}",
            f"{table['pooled'][real].mean():.1f}; {table['stacked'][real].mean():.1f}",
            *(f"{np.mean(p[~real] < 0.05):.3f}" for p in nulls),
        ))  # fmt: skip
    header = ["gap in the log ratio, in errors: median; largest", "median gap in log10 p"]
    header += ["real features' -log10 p: pooled; stacked", "nulls below 0.05: `p_value`"]
    print_table(["study", *header, "stacked", "random effects", "heterogeneity"], rows)


def notices_of(fits: list) -> list[str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        qa.pool(fits)
    return [str(each.message) for each in caught]


def run_notices() -> None:
    """Split real studies at random, with and without shared patients, and pool the parts."""
    from SurvSet.data import SurvLoader

    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng, formula = np.random.default_rng(0), "Surv(time, event == 1) ~ . - pid"

    def halves(data: pd.DataFrame, shared: float) -> list[str]:
        data, size = data.sample(frac=1, random_state=rng), int(len(data) / (2 - shared))
        try:
            fits = [
                qa.screen(formula, d, "all", progress=False) for d in (data[:size], data[-size:])
            ]
        except qa.ScreenError:
            return []
        return notices_of(fits)

    wide = [survset(name) for name in DEVELOPMENT + HELD_BACK]
    wide = [data.iloc[:, :GENES] for data in wide]
    shares = [
        [[any("patients" in text for text in halves(d, s)) for _ in range(SPLITS)] for d in wide]
        for s in (0, 0.25, 0.5)
    ]
    row = ["noticed", *(with_error(np.ravel(each) * 1.0, 2) for each in shares)]
    print_table(
        ["patients shared by two parts of a gene cohort", "none", "a quarter", "half"], [row]
    )

    names = SurvLoader().df_ds.query("~is_td")["ds"]
    found = [(name, text[:150]) for name in names for text in halves(survset(name), 0)]
    fits = {name: qa.screen(SURV, qa.datasets.load_breast(name), "all") for name in BREAST}
    for pair in combinations(BREAST, 2):
        found += [(" and ".join(pair), text) for text in notices_of([fits[k] for k in pair])]
    print_table([f"halves of {len(names)} studies, and the breast cohorts", "notice"], found)
