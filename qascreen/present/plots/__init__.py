"""The figures. `PLOTS` lists those of a screen: each takes the store, any axes, and a `Request`.

`style`, `panels` and `drawing` hold what all figures share. `group_curves` and `forest_rows` hold
the parts of several, and `forest_levels` the forest of effects on quantiles. Every other module
draws the figure that it is named for.
"""

from collections.abc import Callable

from qascreen.errors import ScreenError
from qascreen.present.plots.censoring import plot_censoring
from qascreen.present.plots.curves import plot_curves
from qascreen.present.plots.evidence import plot_evidence
from qascreen.present.plots.forest import plot_forest
from qascreen.present.plots.p_values import plot_qq, plot_volcano
from qascreen.present.plots.panels import Panels
from qascreen.present.plots.process import plot_process
from qascreen.present.plots.quantiles import plot_quantiles
from qascreen.present.plots.request import Request
from qascreen.present.plots.survival import plot_survival
from qascreen.present.plots.utility import plot_utility
from qascreen.run.store import ColumnStore

PLOTS: dict[str, Callable[[ColumnStore, Panels | None, Request], Panels]] = {
    "utility": plot_utility,
    "curves": plot_curves,
    "quantiles": plot_quantiles,
    "censoring": plot_censoring,
    "survival": plot_survival,
    "evidence": plot_evidence,
    "forest": plot_forest,
    "process": plot_process,
    "volcano": plot_volcano,
    "qq": plot_qq,
}

# The kinds that take each keyword of a request, other than `features` and `tau`.
TAKEN_BY = {
    "groups": ["survival", "evidence"],
    "start": ["survival", "forest", "process"],
    "until": ["survival", "evidence"],
    "by": ["forest", "process"],
    "given": ["forest", "process"],
    "scale": ["forest", "process"],
}


def refuse_ignored(kind: str, request: Request) -> None:
    """Refuse any keyword that this kind of plot would ignore."""
    for keyword, kinds in TAKEN_BY.items():
        if getattr(request, keyword) is not None and kind not in kinds:
            advice = " or ".join(f"kind={each!r}" for each in kinds)
            raise ScreenError(f"kind={kind!r} would ignore {keyword!r}. Use {advice}.")
