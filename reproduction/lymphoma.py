"""Table 3 of the paper: screen to 31 genes, refine to two, and validate on the other patients."""

import warnings

import numpy as np
import pandas as pd

import qascreen as qa
from benchmarks.harness import print_table

FORMULA, SPLITS = "Surv(time, status) ~ .", 50
# The options of the screen, the level, and the paper's slope and p-value.
ANALYSES = {
    "QaSIS 0.4, as in the paper": ({"tau": 0.4, "censor": "none"}, 0.4, "0.93 (0.02)"),
    "QaSIS 0.2, as in the paper": ({"tau": 0.2, "censor": "none"}, 0.2, "0.53 (0.04)"),
    "QaSIS 0.4, defaults": ({"tau": 0.4}, 0.4, ""),
    "QaSIS 0.2, defaults": ({"tau": 0.2}, 0.2, ""),
    "Cox, at 0.4": ({"method": "cox"}, 0.4, "0.16 (0.62)"),
    "Cox, at 0.2": ({"method": "cox"}, 0.2, "0.17 (0.62)"),
}


def analyse(train: pd.DataFrame, test: pd.DataFrame) -> pd.DataFrame:
    """Return a row of validation figures for each analysis."""
    rows = {}
    for label, (options, tau, _) in ANALYSES.items():
        model = qa.screen(FORMULA, train, progress=False, **options).refine(size=2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qa.ScreenWarning)
            figures = model.validate(test, tau=tau)
        rows[label] = {
            **figures,
            "relative_loss": figures["loss"] / figures["constant_loss"],
            "genes": ", ".join(name.removeprefix("gene_") for name in model.features),
            "warned": bool(caught),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("analysis")


def quartiles(values: pd.Series) -> str:
    lower, median, upper = values.quantile([0.25, 0.5, 0.75])
    return f"{median:.2f} ({lower:.2f}, {upper:.2f})"


def run() -> None:
    """Print the study's own split, then the spread over random ones."""
    data = qa.datasets.load_dlbcl()
    rows = [
        (
            row.Index,
            row.genes,
            f"{row.slope:.2f} ({row.p_value:.2f})",
            ANALYSES[row.Index][2],
            f"{row.relative_loss:.2f}",
            f"{row.concordance:.2f}",
        )
        for row in analyse(data[:160], data[160:]).itertuples()
    ]
    shared = ["loss over a constant's", "concordance"]
    print_table(["analysis", "genes", "slope (p)", "paper", *shared], rows)

    rng = np.random.default_rng(0)
    orders = [rng.permutation(len(data)) for _ in range(SPLITS)]
    splits = pd.concat(analyse(data.iloc[order[:160]], data.iloc[order[160:]]) for order in orders)
    rows = [
        (
            label,
            quartiles(each["slope"]),
            ((each["slope"] > 0) & (each["p_value"] < 0.05)).sum(),
            f"{each['slope'].isna().sum()}, {each['warned'].sum()}",
            quartiles(each["relative_loss"]),
            quartiles(each["concordance"]),
        )
        for label, each in splits.groupby("analysis", sort=False)
    ]
    counts = ["positive, p < 0.05", "no slope, warned"]
    print_table([f"{SPLITS} splits: median (quartiles)", "slope", *counts, *shared], rows)
