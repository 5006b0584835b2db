"""What the screen finds on real cohorts, and what it falsely finds, beside the plain peers."""

import warnings

import numpy as np
from scipy.stats import false_discovery_control, norm, rankdata

import qascreen as qa
from benchmarks.harness import print_table

from .cohorts import DEVELOPMENT, HELD_BACK, cohort, with_error

RATES, SHUFFLES = (0.1, 0.01), 20
MOST_GENES = 3000  # of each cohort, that are screened beside their decoys
BREAST, SURV = ("gse4335", "gse1992", "gse3143"), "Surv(time, status) ~ ."


def log_rank(x: np.ndarray, time: np.ndarray, event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-rank score of each feature's normal scores, and its variance."""
    scores, at_risk = norm.ppf((rankdata(x, axis=0) - 0.5) / len(x)), time >= time[event, None]
    mean, square = (at_risk / at_risk.sum(axis=1)[:, None] @ scores**k for k in (1, 2))
    return (scores[event] - mean).sum(axis=0), (square - mean**2).sum(axis=0) + 1e-9


def q_of(score: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return false_discovery_control(2 * norm.sf(np.abs(score) / np.sqrt(variance)))


def q_values(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """Give those of the log-rank scan, of Cox screening and of the screen over all quantiles."""
    found, names = [q_of(*log_rank(x, y["time"], y["event"]))], range(x.shape[1])
    for options in {"method": "cox"}, {"tau": "all"}:
        table = qa.screen_matrix(x, y, names=names, progress=False, **options).to_frame()
        found.append(table.set_index("feature")["q_value"].reindex(names).to_numpy())
    return found


def false_shares(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add a copy of the features whose rows are shuffled together, which keeps their correlation.

    As many of the real features may be null, and those go uncounted: so the share is doubled.
    """
    found = np.array(q_values(np.hstack([x, rng.permutation(x)]), y))[:, None] <= np.c_[[*RATES]]
    return 2 * found[:, :, x.shape[1] :].sum(axis=2) / np.maximum(found.sum(axis=2), 1)


def as_counts(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Make reads that follow each gene's ranks, and are zero in 70% to 99% of the rows."""
    scores = norm.ppf((rankdata(x, axis=0) - 0.5) / len(x))
    excess = scores - norm.isf(rng.uniform(0.01, 0.3, x.shape[1]))
    return rng.poisson(np.where(excess > 0, 5 * np.exp(2 * excess), 0)).astype(float)


def run() -> None:
    """Print the discoveries at 10%, and then the false shares."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng, methods = np.random.default_rng(0), ["log-rank scan", "Cox screening", '`tau="all"`']
    cohorts = {name: cohort(name) for name in DEVELOPMENT + HELD_BACK}
    counts = np.array([[np.sum(q <= 0.1) for q in q_values(*each)] for each in cohorts.values()])
    # Five more keep a cohort with next to nothing from ruling the mean.
    ratios = (counts + 5) / (counts[:, :1] + 5)
    rows = [(name, *own) for name, own in zip(cohorts, counts, strict=True)]
    means = {"geometric mean": np.exp(np.log(ratios).mean(axis=0)), "median": np.median(ratios, 0)}
    rows += [(f"**over the scan: {k}**", *(f"{each:.2f}" for each in v)) for k, v in means.items()]
    print_table(["discoveries at 10%", *methods], rows)

    rows = []
    for kind, measured in ("expression", lambda x, rng: x), ("counts, mostly zero", as_counts):
        shares = np.array([
            [
                false_shares(measured(x[:, rng.permutation(x.shape[1])[:MOST_GENES]], rng), y, rng)
                for _ in range(SHUFFLES)
            ]
            for x, y in cohorts.values()
        ]).transpose(3, 2, 0, 1)  # fmt: skip
        rows += [
            (f"{kind}, at {r:.0%}", *map(with_error, s)) for r, s in zip(RATES, shares, strict=True)
        ]
    print_table(["false share (error)", *methods], rows)


def run_pooling() -> None:
    """Pool the three breast cohorts: as they are, and with the outcomes shuffled within each."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng, frames = np.random.default_rng(0), [qa.datasets.load_breast(name) for name in BREAST]
    genes = frames[0].columns.drop(["time", "status"])

    def pooled(frames: list) -> np.ndarray:
        return qa.pool([qa.screen(SURV, d, "all", progress=False) for d in frames]).to_frame()

    parts = [
        log_rank(d[genes].to_numpy(), d["time"].to_numpy(), d["status"].to_numpy() > 0)
        for d in frames
    ]
    counts = np.sum(q_of(*np.sum(parts, axis=0)) <= 0.1), (pooled(frames)["q_value"] <= 0.1).sum()
    rates = []
    for _ in range(5 * SHUFFLES):
        outcomes = (
            d[["time", "status"]].sample(frac=1, random_state=rng).set_axis(d.index) for d in frames
        )
        table = pooled([d.assign(**y) for d, y in zip(frames, outcomes, strict=True)])
        rates.append(
            [
                *((table["p_value"] < level).mean() / level for level in (0.05, 1e-3)),
                table["q_value"].min() <= 0.1,
            ]
        )
    header = [
        "pooled log-rank scan",
        "`pool`",
        "shuffled: rate over 0.05",
        "over 0.001",
        "any discovery",
    ]
    print_table(header, [(*counts, *(with_error(each, 2) for each in np.transpose(rates)))])
