"""The figures of a screen. Each takes the store, axes, the positions of features, and a level."""

from collections.abc import Callable
from typing import Any

from qascreen.present.plots.censoring import plot_censoring
from qascreen.present.plots.curves import plot_curves
from qascreen.present.plots.evidence import plot_evidence
from qascreen.present.plots.forest import plot_forest
from qascreen.present.plots.p_values import plot_qq, plot_volcano
from qascreen.present.plots.quantiles import plot_quantiles
from qascreen.present.plots.survival import plot_survival
from qascreen.present.plots.utility import plot_utility

PLOTS: dict[str, Callable[..., Any]] = {
    "utility": plot_utility,
    "curves": plot_curves,
    "quantiles": plot_quantiles,
    "censoring": plot_censoring,
    "survival": plot_survival,
    "evidence": plot_evidence,
    "forest": plot_forest,
    "volcano": plot_volcano,
    "qq": plot_qq,
}
TAKEN_BY = {"start": ["survival", "forest"]}  # the kinds that take each further keyword
TAKEN_BY |= {name: ["survival", "evidence"] for name in ("groups", "until")}
TAKEN_BY |= {name: ["forest"] for name in ("by", "given", "scale")}
