"""Table 3 of the paper: screen to 31 genes, refine to two, and validate on the other patients."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import qascreen as qa
from benchmarks.harness import print_table

FORMULA, SPLITS = "Surv(time, status) ~ .", 50
# The paper's two genes at each level: its IDs 31981 and 17902, and then 31585 and 33014.
PAPERS_GENES = {0.4: ["gene_1825", "gene_1830"], 0.2: ["gene_958", "gene_2579"]}
PAPERS_SLOPES = {0.4: "0.93 (0.02)", 0.2: "0.53 (0.04)"}
PAPERS_COX = {0.4: "0.16 (0.62)", 0.2: "0.17 (0.62)"}


def analyses(with_pairs: bool) -> Iterator[tuple[str, dict, float, str]]:
    """Give each one's label, the options of its screen, its level, and the paper's slope."""
    for tau, genes in PAPERS_GENES.items():
        unweighted, slope = {"tau": tau, "censor": "none"}, PAPERS_SLOPES[tau]
        if with_pairs:
            yield f"{tau}, the paper's own genes", unweighted | {"features": genes}, tau, slope
        for utility in ("norm", "r1"):
            yield f"{tau}, `{utility}`", unweighted | {"utility": utility}, tau, slope
        yield f"{tau}, `norm` with censoring weights", {"tau": tau}, tau, ""
        yield f"{tau}, Cox", {"method": "cox"}, tau, PAPERS_COX[tau]


def analyse(train: pd.DataFrame, test: pd.DataFrame, with_pairs: bool = False) -> pd.DataFrame:
    """Return a row of validation figures for each analysis."""
    rows = {}
    for label, options, tau, paper in analyses(with_pairs):
        fit = qa.screen(FORMULA, train, progress=False, **options)
        model = fit.refine(penalty=0) if "features" in options else fit.refine(size=2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qa.ScreenWarning)
            figures = model.validate(test, tau=tau)
        rows[label] = {
            **figures,
            "relative_loss": figures["loss"] / figures["constant_loss"],
            "genes": ", ".join(name.removeprefix("gene_") for name in model.features),
            "warned": bool(caught),
            "paper": paper,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("analysis")


def ranks_of_the_papers_genes(train: pd.DataFrame) -> Iterator[list[object]]:
    for utility in ("r1", "norm"):
        row: list[object] = [f"`{utility}`"]
        for tau, genes in PAPERS_GENES.items():
            ranking = qa.screen(FORMULA, train, tau, "none", utility=utility).ranking
            row += [ranking.index(gene) + 1 for gene in genes]
        yield row


def quartiles(values: pd.Series) -> str:
    lower, median, upper = values.quantile([0.25, 0.5, 0.75])
    return f"{median:.2f} ({lower:.2f}, {upper:.2f})"


def run() -> None:
    """Print the paper's split, then the spread over random ones."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    train, test, data = (
        qa.datasets.load_dlbcl(part, by="bair") for part in ("train", "test", None)
    )
    genes = [f"{gene} at {tau}" for tau, own in PAPERS_GENES.items() for gene in own]
    print_table(["rank of 7,399, by", *genes], ranks_of_the_papers_genes(train))
    rows = [
        (
            row.Index,
            row.genes,
            f"{row.slope:.2f} ({row.p_value:.2f})",
            row.paper,
            f"{row.relative_loss:.2f}",
            f"{row.concordance:.2f}",
        )
        for row in analyse(train, test, with_pairs=True).itertuples()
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
