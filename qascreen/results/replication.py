"""The object that `ScreenResult.replicate` returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.errors import counted, listing
from qascreen.inference.replication import Replicated
from qascreen.present.printing import Summary, p_text, response_facts
from qascreen.present.summary import FALSE_DISCOVERY
from qascreen.storage import Stored


@dataclass(frozen=True, eq=False, repr=False)
class Replication(Stored):
    """How a screen's kept features fared in a second cohort.

    Examples
    --------
    >>> import qascreen as qa
    >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
    >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
    >>> new = qa.simulate.example("hazards", n=600, p=100, seed=1).data
    >>> fit.replicate(new).p_value < 0.001
    True
    """

    _found: Replicated

    def __repr__(self) -> str:
        features = counted(len(self._found.table), "feature")
        if self._in_turn:
            return f"<Replication: {counted(len(self.p_value), 'cohort')}, each left out in turn>"
        return f"<Replication: {features}; for the list, p {p_text(self.p_value, '= ')}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def p_value(self) -> Any:
        """The one-sided p-value of the list as a whole, which holds when features move together.

        It tests the sum of their normal scores in the new rows, each signed as first found. After a
        pool it is the Cauchy mean of their p-values, for each cohort if they took turns.
        """
        return self._found.p_value

    @property
    def absent(self) -> list[Hashable]:
        """The kept features for which the new rows have no values."""
        return list(self._found.absent)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the features.

        Returns
        -------
        pandas.DataFrame
            A row for each: the first cohort's ``hazard_ratio`` and ``expected_hr``, as in
            `ScreenResult.estimates`; the second's ``new_hr``, with its one-sided ``p_value`` and
            ``q_value``; ``combined_hr``; and ``difference_p_value``. Each effect has 95% limits.
            The last two take the first cohort as it was estimated, so selection inflates both. An
            uncensored outcome has a ``shift`` for each ratio, and a yes/no one odds ratios too.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> new = qa.simulate.example("hazards", n=600, p=100, seed=1).data
        >>> fit.replicate(new).to_frame()[["hazard_ratio", "new_hr"]].mean().round(1).to_dict()
        {'hazard_ratio': 1.4, 'new_hr': 1.3}
        """
        return self._found.table.copy()

    def summary(self, top: int = 10) -> Summary:
        """Describe the replication, and list the first features.

        Parameters
        ----------
        top : int, default 10

        Returns
        -------
        Summary
            Text under ``print``, and HTML in a notebook.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> new = qa.simulate.example("hazards", n=600, p=100, seed=1).data
        >>> fit.replicate(new).summary().answer.partition(" (")[0]
        'The list replicates in the new cohort'
        """
        checks.whole_number("top", top, 0)
        if self._in_turn:
            return self._summary_of_turns()
        table, _, absent, response, scale, (subjects, events) = self._found
        shown = [scale.name, f"expected_{scale.short}", f"new_{scale.short}"]
        first, expected, new = (np.log(table[c]) if scale.is_ratio else table[c] for c in shown)
        sign = np.sign(first).where(new.notna())
        sizes = ", ".join(
            f"{(sign * each).mean():.2f} {name}"
            for each, name in ((first, "first"), (expected, "corrected"), (new, "new"))
        )
        passing = (table["q_value"] <= FALSE_DISCOVERY).sum()
        facts = [
            *(response_facts(response) if response else [("Rows", f"n = {subjects:,}")]),
            *[("Events", f"{events:,}")] * (events < subjects),
            (
                "Features",
                f"{sign.count():,} tested; {len(absent):,} absent {listing(absent)}".strip(),
            ),
            ("The list", f"p {p_text(self.p_value, '= ')}, one-sided"),
            (
                "Same direction",
                (
                    f"{(sign * new > 0).sum():,}; {passing:,} at a {FALSE_DISCOVERY:.0%} false "
                    "discovery rate"
                ),
            ),
            ("Mean log ratio" if scale.is_ratio else "Mean shift", sizes),
        ]
        rows = table[["feature", *shown, "p_value", "q_value"]][:top]
        units = table["unit"].unique() if "unit" in table else []
        unit = units[0] if len(units) == 1 else "in the unit that to_frame() gives"
        note = (
            f"first, new: the {scale.words} in the screen and in the new cohort, {unit}.\n"
            "corrected: the first, corrected for selection.\n"
            "p_value: from the new cohort alone, one-sided in the direction of the first."
        )
        verdict = "replicates" if self.p_value < 0.05 else "does not replicate"
        answer = (
            f"The list {verdict} in the new cohort (p {p_text(self.p_value, '= ')}), and "
            f"{passing:,} of its {counted(len(table), 'feature')} replicate singly."
        )
        headings = dict(zip(shown, ["first", "corrected", "new"], strict=True))
        return Summary("Replication", facts, rows, note, answer, headings)

    def plot(self, ax: Any = None) -> Any:
        """Draw each feature's effect in the new cohort against that in the first.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
            An array of them, if each cohort of a pool was left out in turn.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> new = qa.simulate.example("hazards", n=600, p=100, seed=1).data
        >>> ax = fit.replicate(new).plot()
        """
        from qascreen.present.plots.replication import plot_replication, plot_turns

        return (plot_turns if self._in_turn else plot_replication)(self._found, ax)

    @property
    def _in_turn(self) -> bool:
        return "left_out" in self._found.table

    def _summary_of_turns(self) -> Summary:
        table, p_values, scale = self._found.table, self.p_value, self._found.scale
        first, new = (table[c] - scale.is_ratio for c in (scale.name, f"new_{scale.short}"))
        counts = pd.DataFrame({
            "tested": table["p_value"].notna(),
            "same direction": first * new > 0,
            "replicated": table["q_value"] <= FALSE_DISCOVERY,
        }).groupby(table["left_out"], sort=False).sum()  # fmt: skip
        counts = counts.reindex(p_values.index, fill_value=0)
        rows = counts.assign(p_value=p_values).rename(index=str).reset_index()
        held = f"The list holds at p < 0.05 in {(p_values < 0.05).sum()} of {len(rows)} cohorts."
        note = (
            f"replicated: features with q_value <= {FALSE_DISCOVERY:g} in the cohort left out.\n"
            "p_value: of the list as a whole, one-sided."
        )
        return Summary(
            "Replication, leaving each cohort out",
            [("Test", "each cohort tests the kept set of a pool of all the others")],
            rows,
            note,
            held,
        )
