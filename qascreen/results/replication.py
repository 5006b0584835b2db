"""The object that `replicate` returns, for a screen, its signals or a pool."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.stored import Stored
from qascreen.errors import counted, listing, numbers
from qascreen.inference.estimates.slopes import SLOPE, TIME_RATIO, Scale
from qascreen.inference.replication import Replicated
from qascreen.present.facts import response_facts
from qascreen.present.printing import Summary, p_text
from qascreen.run.protocol import Fact
from qascreen.run.record import USUAL_FDR

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIGNIFICANCE = 0.05  # the one-sided p-value below which a list is said to replicate
ON_LEVEL = "tau: the quantile level at which the feature was found, and is tested again."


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
        p_value = self.p_value
        if isinstance(p_value, pd.Series):
            return f"<Replication: {counted(len(p_value), 'cohort')}, each left out in turn>"
        features = counted(len(self._found.table), "feature")
        return f"<Replication: {features}; for the list, p {p_text(p_value, '= ')}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def p_value(self) -> float | pd.Series:
        """The one-sided p-value of the list as a whole, which holds when features move together.

        It tests the sum of their normal scores in the new rows, each signed as first found, and at
        its level if levels were named. After a pool it is the Cauchy mean of their p-values, for
        each cohort if they took turns.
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

            After a screen at named levels, each feature is tested at the ``tau`` where the first
            cohort had most evidence for it. Its effect there is a ``slope`` or a ``time_ratio``,
            with ``expected_slope``, ``new_slope`` and ``combined_slope`` or their like, and
            ``difference_p_value`` compares those. ``utility="score"`` has the overall effects too.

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
        if self._found.in_turn:
            return _summary_of_turns(self._found)
        return _summary_of_one_cohort(self._found, top)

    def plot(self, ax: "Axes | None" = None) -> "Axes | np.ndarray":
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

        if self._found.in_turn:
            return plot_turns(self._found, ax)
        return plot_replication(self._found, ax)


def _effect_headings(scale: Scale) -> dict[str, str]:
    """Map the table's three columns of effects to the words that a summary has for them."""
    return {
        scale.name: "first",
        f"expected_{scale.short}": "corrected",
        f"new_{scale.short}": "new",
    }


def _slopes(found: Replicated) -> pd.DataFrame:
    """Give the first, the corrected and the new effects, on a scale where 0 is no effect."""
    headings = _effect_headings(found.scale)
    effects = found.table[list(headings)].rename(columns=headings)
    if not found.scale.is_ratio:
        return effects
    with np.errstate(divide="ignore"):  # a ratio may have underflowed to 0
        return np.log(effects)


def _summary_of_one_cohort(found: Replicated, top: int) -> Summary:
    """Say how the list fared, and give a row for each of its `top` features."""
    table = found.table
    scale = found.scale
    p_value = f"p {p_text(found.p_value, '= ')}"
    replicating = (table["q_value"] <= USUAL_FDR).sum()

    # Every effect is signed so that it is positive in the direction first found.
    slopes = _slopes(found)
    direction = np.sign(slopes["first"]).where(slopes["new"].notna())
    signed = slopes.mul(direction, axis=0)
    agreeing = (signed["new"] > 0).sum()
    means = ", ".join(f"{values.mean():.2f} {heading}" for heading, values in signed.items())

    n_tested = table["p_value"].count() if found.taus else direction.count()
    features = f"{n_tested:,} tested; {len(found.absent):,} absent"
    if found.absent:
        features += f" {listing(found.absent)}"
    rate = f"a {USUAL_FDR:.0%} false discovery rate"
    facts = [
        *_new_cohort_facts(found),
        ("Features", features),
        ("The list", f"{p_value}, one-sided"),
        ("Same direction", f"{agreeing:,}; {replicating:,} at {rate}"),
        ("Mean log ratio" if scale.is_ratio else f"Mean {scale.words}", means),
    ]

    effect = scale.words
    if scale in (SLOPE, TIME_RATIO):
        effect += " at that level"
    elif found.taus:
        effect = f"overall {effect}"
    note = (
        f"first, new: the {effect} in the screen and in the new cohort, {_unit(table)}.\n"
        "corrected: the first, corrected for selection.\n"
        "p_value: from the new cohort alone, one-sided in the direction of the first."
    )
    keys = ["feature"]
    if found.taus:
        keys.append("tau")
        note = f"{ON_LEVEL}\n{note}"
    verdict = "replicates" if found.p_value < SIGNIFICANCE else "does not replicate"
    answer = (
        f"The list {verdict} in the new cohort ({p_value}), and "
        f"{replicating:,} of its {counted(len(table), 'feature')} replicate singly."
    )
    if found.taus and np.isnan(found.p_value):
        answer = f"The list cannot be tested in the new cohort at tau = {numbers(found.taus)}."
        facts += [("Why", reason) for reason in table["note"].unique() if reason]
    headings = _effect_headings(scale)
    rows = table[[*keys, *headings, "p_value", "q_value"]].head(top)
    if found.taus:
        rows = rows.assign(tau=rows["tau"].map("{:g}".format))
    return Summary("Replication", facts, rows, note, answer, headings)


def _new_cohort_facts(found: Replicated) -> list[Fact]:
    """Describe the new cohort: in full from its rows, or after a pool by its numbers alone."""
    if found.response is not None:
        return list(response_facts(found.response, at_levels=bool(found.taus)))
    subjects, events = found.sizes
    facts = [("Rows", f"n = {subjects:,}")]
    if events < subjects:
        facts.append(("Events", f"{events:,}"))
    return facts


def _unit(table: pd.DataFrame) -> str:
    """Name the unit of the effects, if all share one. The oldest stored tables record none."""
    if "unit" in table and table["unit"].nunique() == 1:
        return table["unit"].iloc[0]
    return "in the unit that to_frame() gives"


def _summary_of_turns(found: Replicated) -> Summary:
    """Give a row for each cohort that was left out."""
    table = found.table
    p_values = pd.Series(found.p_value)
    slopes = _slopes(found)
    flags = {
        "tested": table["p_value"].notna(),
        "same direction": slopes["first"] * slopes["new"] > 0,
        "replicated": table["q_value"] <= USUAL_FDR,
    }
    counts = pd.DataFrame(flags).groupby(table["left_out"], sort=False).sum()
    # A cohort that has none of the others' kept features has no row in the table.
    counts = counts.reindex(p_values.index, fill_value=0)
    rows = counts.assign(p_value=p_values).rename(index=str).reset_index()

    holding = (p_values < SIGNIFICANCE).sum()
    note = (
        f"replicated: features with q_value <= {USUAL_FDR:g} in the cohort left out.\n"
        "p_value: of the list as a whole, one-sided."
    )
    return Summary(
        title="Replication, leaving each cohort out",
        facts=[("Test", "each cohort tests the kept set of a pool of all the others")],
        table=rows,
        note=note,
        answer=f"The list holds at p < {SIGNIFICANCE} in {holding} of {len(rows)} cohorts.",
    )
