"""What a pool and an atlas share: their findings are one table of tests."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from qascreen.errors import ScreenError, quoted
from qascreen.inputs.tables.table import suggestion
from qascreen.present.summary import FALSE_DISCOVERY
from qascreen.results.ranked import Ranked
from qascreen.run.cut_off import CutOff

P_VALUE_PLOTS = ("volcano", "qq")


class Tabled(Ranked):
    """It ranks features by their best test."""

    @property
    @abstractmethod
    def _tests(self) -> pd.DataFrame:
        """The tests, best first: feature, label, selected, z, utility, q_value, p_weighted."""

    def _ranked(self, cut_off: CutOff | None, tau: Any = None) -> pd.Index:
        if tau is not None:
            raise ScreenError(f"A {type(self).__name__} has no ranking at one tau. Leave it out.")
        by_feature = self._tests.groupby("feature", sort=False, dropna=False)
        best = by_feature.agg({"selected": "any", "utility": "max", "q_value": "min"})
        if cut_off is None:
            return best.index
        usual, utility, q_values = (best[name].to_numpy() for name in best)
        return best.index[cut_off.kept(np.arange(len(best)), usual, utility, lambda: q_values)]

    def _named(self, features: Any) -> list[Any]:
        """Check the features that a user names."""
        names = self._ranked(None)
        single = pd.api.types.is_hashable(features) and features in names
        listed = (
            list(features) if pd.api.types.is_list_like(features) and not single else [features]
        )
        for name in listed:
            if not pd.api.types.is_hashable(name) or name not in names:
                raise ScreenError(f"{quoted(name)} was not screened.{suggestion(name, names)}")
        return listed

    def _plot_p_values(
        self, kind: str, ax: Any, features: Any, z_label: str, fdr: float = FALSE_DISCOVERY
    ) -> Any:
        from qascreen.present.plots.p_values import PValues, draw_qq, draw_volcano

        tests = self._tests.dropna(subset="utility")
        named = None if features is None else tests["feature"].isin(self._named(features))
        utility, weighted, q, z = tests[["utility", "p_weighted", "q_value", "z"]].to_numpy().T
        points = PValues.of(pd.Index(tests["label"]), utility, weighted, q, z, z_label, named, fdr)
        return (draw_volcano if kind == "volcano" else draw_qq)(points, ax)
