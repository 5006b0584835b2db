"""The main ratios on small studies, beside the published ones. Run it before you commit."""

import re
import shutil
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import qascreen as qa

from . import biobank, outcomes, score
from .harness import N, P, features, frame, in_r, print_table, seconds

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
FITTED_IN_R, PROTEINS, DISEASES, GENOTYPES = 200, 300, 10, 1000
SLOWER = 1.5  # than published, which is more than runs differ by


def published() -> dict[str, float]:
    """Read the page's table of the guard."""
    section = PAGE.read_text().partition("## The guard")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \| ([\d,.]+)x \|$", section, re.M)
    return {name: float(ratio.replace(",", "")) for name, ratio in rows}


def everyday() -> Iterator[tuple[str, float]]:
    x, arm = features(), np.arange(N) % 2
    data, here = frame(x, censored=True), Path(__file__).parent
    plain = partial(score.screen, score.SURV, data, "all")
    trial = partial(score.screen, score.SURV, data.assign(arm=arm), "all", interaction="arm")
    ours = seconds({"plain": lambda: plain().to_frame()}, 15) | seconds({"trial": trial}, 3)
    y, some = [data["time"], data["status"]], x.T[:FITTED_IN_R]
    loop = in_r(here / "score.R", np.vstack([*y, some]))[0] / FITTED_IN_R
    yield f"n = {N}, over a `coxph` loop", loop * P / ours["plain"]
    loop = in_r(here / "interaction.R", np.vstack([*y, arm, some]))[0] / FITTED_IN_R
    yield "the same under `interaction`", loop * P / ours["trial"]


def large() -> Iterator[tuple[str, float]]:
    data, given = biobank.cohort(biobank.ROWS, PROTEINS)
    loop, screen = biobank.coxph_seconds(data, given)[0], partial(biobank.screen, tau="all")
    fit = screen(biobank.first(data, 50), given)
    calls = {"screen": partial(screen, data, given), "summary": fit.summary}
    times = seconds(calls | {"estimates": partial(fit.estimates, fit.ranking)}, 3)
    yield f"a biobank of {PROTEINS} proteins, over the loop", loop * PROTEINS / times["screen"]
    yield "its `summary()`, over one `coxph` fit", loop / times["summary"]
    yield "fifty `estimates`, over one fit", loop / times["estimates"]

    counts = biobank.genotypes(GENOTYPES)
    genetic = partial(biobank.screen_genotypes, data, given, counts.T)
    product = biobank.product_seconds(data, given, counts)
    yield f"{GENOTYPES:,} genotypes, over their product", product / seconds({"": genetic}, 1)[""]

    formulas = outcomes.add_diseases(data, DISEASES)
    elapsed = biobank.once(partial(outcomes.screen_all, formulas, data, given))
    yield f"{DISEASES} outcomes, over the loop", loop * PROTEINS * DISEASES / elapsed


def measure() -> None:
    """Print each speed, as a multiple of its yardstick's."""
    if not shutil.which("Rscript"):
        raise SystemExit("The guard's yardstick is R's coxph. Install R and its survival package.")
    warnings.simplefilter("ignore", qa.ScreenWarning)
    before, rows = published(), []
    for name, speed in (*everyday(), *large()):
        share = speed / before.get(name, np.nan)
        verdict = "**slower**" if share < 1 / SLOWER else ""
        shown = (
            f"{each:,.0f}x" if each >= 10 else f"{each:.2g}x" for each in (speed, speed / share)
        )
        rows.append((name, *shown, f"{share:.2f}", verdict))
    print_table(["speed", "now", "published", "now over published", ""], rows)
