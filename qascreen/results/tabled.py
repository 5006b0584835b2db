"""What a pool and an atlas share: their findings are one table of tests."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable, is_list_like

from qascreen.errors import ScreenError, quoted
from qascreen.inputs.tables.table import suggestion
from qascreen.results.ranked import Ranked
from qascreen.run.cut_off import CutOff
from qascreen.run.record import USUAL_FDR

if TYPE_CHECKING:
    from matplotlib.axes import Axes

P_VALUE_PLOTS = ("volcano", "qq")


class Tabled(Ranked):
    """A result that ranks each feature by its best test. In an atlas a feature has several."""

    @property
    @abstractmethod
    def _tests(self) -> pd.DataFrame:
        """A row for each test, best first.

        Its columns include ``feature``; ``label``, which names the test in a plot; ``selected``,
        whether it is in the kept set; ``utility``, which is -log10 p; ``z``; ``q_value``; and
        ``p_weighted``, from which the q-value follows.
        """

    def _ranked(self, cut_off: CutOff | None, tau: float | None = None) -> pd.Index:
        if tau is not None:
            raise ScreenError(f"A {type(self).__name__} has no ranking at one tau. Leave it out.")
        by_feature = self._tests.groupby("feature", sort=False, dropna=False)
        best = by_feature.agg({"selected": "any", "utility": "max", "q_value": "min"})
        if cut_off is None:
            return best.index
        kept = cut_off.kept(
            order=np.arange(len(best)),
            usual=best["selected"].to_numpy(),
            utility=best["utility"].to_numpy(),
            q_values=lambda: best["q_value"].to_numpy(),
        )
        return best.index[kept]

    def _named(self, features: Hashable | Sequence[Hashable]) -> list[Hashable]:
        """List the features that a user names, refusing any that was not screened."""
        names = self._ranked(None)
        # A tuple may be one feature's name, or a list of names.
        is_one_name = is_hashable(features) and features in names
        listed: list[Hashable]
        if is_list_like(features) and not is_one_name:
            listed = list(cast(Sequence[Hashable], features))
        else:
            listed = [features]
        for name in listed:
            if not is_hashable(name) or name not in names:
                raise ScreenError(f"{quoted(name)} was not screened.{suggestion(name, names)}")
        return listed

    def _plot_p_values(
        self,
        kind: str,
        ax: "Axes | None",
        features: Hashable | Sequence[Hashable] | None,
        z_label: str,
        fdr: float = USUAL_FDR,
    ) -> "Axes":
        """Draw one of the `P_VALUE_PLOTS`, and name some `features` in it, or else the top few."""
        from qascreen.present.plots.p_values import PValues, draw_qq, draw_volcano

        tests = self._tests.dropna(subset="utility")
        is_named = None
        if features is not None:
            is_named = tests["feature"].isin(self._named(features)).to_numpy()
        points = PValues(
            names=pd.Index(tests["label"]),
            utility=tests["utility"].to_numpy(float),
            p_weighted=tests["p_weighted"].to_numpy(float),
            q_values=tests["q_value"].to_numpy(float),
            z=tests["z"].to_numpy(float),
            z_label=z_label,
            is_named=is_named,
            fdr=fdr,
        )
        if kind == "volcano":
            return draw_volcano(points, ax)
        return draw_qq(points, ax)
