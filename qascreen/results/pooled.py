"""The object that `pool` returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.response import usual_size
from qascreen.errors import ScreenError, counted, held_warnings, listing, quoted, warn
from qascreen.inference.estimates.table import evident
from qascreen.inference.pooling.cohort_summary import CohortSummary
from qascreen.inference.pooling.estimates import PooledEstimates
from qascreen.inference.pooling.members import Members, lined_up
from qascreen.inference.pooling.mismatches import mirrored_features, mismatch_notices
from qascreen.inference.pooling.replication import (
    left_out_in_turn,
    replicated_in,
    screened_alike,
    warn_of_absent,
)
from qascreen.present.printing import Summary
from qascreen.present.summary import FALSE_DISCOVERY, Q_VALUE, finding, pattern_notes, relation_to
from qascreen.results.replication import Replication
from qascreen.results.screen import ScreenResult
from qascreen.results.tabled import P_VALUE_PLOTS, Tabled
from qascreen.run.store import ColumnStore

if TYPE_CHECKING:
    from qascreen.present.reports.page import Report

COLUMNS = ["feature", "cohorts", "n", "events", "z", "p_value", "q_value", "heterogeneity_p_value"]
COLUMNS += ["pattern", "rank", "selected", "p_weighted"]


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Tabled):
    """The features of several cohorts, ranked by their joint evidence.

    A pickle holds no patient's data. It keeps the ratios of the discoveries and the top features.

    Examples
    --------
    >>> import qascreen as qa
    >>> cohorts = [qa.simulate.example("hazards", p=50, seed=seed).data for seed in (0, 1, 2)]
    >>> pooled = qa.pool([qa.screen("Surv(time, status) ~ .", df, "all") for df in cohorts])
    >>> pooled.estimates("x1", by="cohort")["cohort"].tolist()
    ['cohort 1', 'cohort 2', 'cohort 3']
    """

    _members: Members
    _table: pd.DataFrame  # best first, indexed as the members list the features
    _lesson: str
    _notices: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        table = self._tests
        kept = table.index[(table["q_value"] <= FALSE_DISCOVERY) | table["selected"]].to_numpy()
        members = {
            name: m._replace(summary=m.with_ratios(kept), store=None)
            for name, m in self._members.items()
        }
        return vars(self) | {"_members": members}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "p_weighted" not in self._table:  # format 4 kept only the q-values of learnt weights
            learnt = self._lesson.startswith("the evidence")
            self._table["p_weighted"] = np.nan if learnt else self._table["p_value"]
            self._table["utility"] = -np.log10(self._table["p_value"].clip(1e-300))

    def __repr__(self) -> str:
        features = counted(len(self._table), "feature")
        cohorts = counted(len(self._members), "cohort")
        return f"<Pooled: {features} over {cohorts}: {listing(self.ranking[:3])}>"

    @property
    def mirrored(self) -> dict[Hashable, list[Hashable]]:
        """By cohort, the features whose frequency there is 1 less that in the first cohort."""
        return mirrored_features(self._members, self._names)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the features, best first.

        Returns
        -------
        pandas.DataFrame
            ``feature``; the ``cohorts`` that have it, with their ``n`` and ``events``; ``z``,
            ``p_value``, ``q_value``, ``pattern``, ``rank``, ``selected`` and ``p_weighted``, as in
            a screen; and ``heterogeneity_p_value``, Cochran's test that the trend is the same in
            all the cohorts.

        Examples
        --------
        >>> import qascreen as qa
        >>> cohorts = [qa.simulate.example("hazards", p=50, seed=seed).data for seed in (0, 1)]
        >>> pooled = qa.pool([qa.screen("Surv(time, status) ~ .", df, "all") for df in cohorts])
        >>> pooled.to_frame()[["feature", "cohorts", "n"]].head(2)
          feature  cohorts    n
        0      x4        2  600
        1      x2        2  600
        """
        return self._tests[COLUMNS].reset_index(drop=True)

    def estimates(
        self,
        features: Hashable | Sequence[Hashable] | None = None,
        *,
        model: str = "fixed",
        by: Any = None,
    ) -> pd.DataFrame:
        """Pool the cohorts' hazard ratios, odds ratios or shifts.

        Where every cohort has enough events, the figures are those of metafor's ``rma``. Elsewhere
        the cohorts' likelihoods are added, so one whose carriers had no event still counts.

        Parameters
        ----------
        features : name or sequence of names, optional
            By default those of `predict_set`.
        model : {"fixed", "random"}, default "fixed"
            One effect in all cohorts, or one that varies, with its variance fitted by REML.
        by : "cohort" or mapping from each cohort to its group, optional
            Give a row for each cohort, or for each group of cohorts.

        Returns
        -------
        pandas.DataFrame
            The columns of `ScreenResult.estimates`, with ``i_squared`` in per cent and
            ``heterogeneity_p_value``. ``with_ratio`` counts those of the ``cohorts`` that took
            part, and the ``note`` says how to get the rest. Under "random", ``p_value`` is Wald's
            for the mean effect, and ``q_value`` is R's ``p.adjust(p_value, "BH", n)``, with n the
            number of all the pooled features.

            With `by`, each ``cohort`` or ``subgroup`` has its ``n``, ``events``, ratio, Wald
            ``p_value`` and ``weight`` in per cent, and ``heterogeneity_p_value`` tests whether
            they differ.

        Examples
        --------
        >>> import qascreen as qa
        >>> cohorts = [qa.simulate.example("hazards", p=50, seed=seed).data for seed in (0, 1)]
        >>> pooled = qa.pool([qa.screen("Surv(time, status) ~ .", df, "all") for df in cohorts])
        >>> int(pooled.estimates("x1", by="cohort")["weight"].sum().round())
        100
        """
        found = self._estimates(features, model)
        return found.overall() if by is None else found.by(by)

    def replicate(self, newdata: Any = None, y: Any = None, **design: Any) -> Replication:
        """Test the kept features in a new cohort, or leave each cohort out in turn.

        Each feature is tested by the contrast that found it, in the direction first found. The
        list's p-value is the Cauchy mean of theirs, which holds when features move together.

        Parameters
        ----------
        newdata : frame, matrix, ScreenResult or CohortSummary, optional
            Data is screened as the first cohort was. With none, each cohort tests the kept set of
            a pool of all the others, so the table has a column ``left_out``, and ``p_value`` is a
            Series.
        y, **design
            As in `ScreenResult.replicate`.

        Returns
        -------
        Replication

        Examples
        --------
        >>> import qascreen as qa
        >>> cohorts = [qa.simulate.example("hazards", p=50, seed=seed).data for seed in (0, 1, 2)]
        >>> pooled = qa.pool([qa.screen("Surv(time, status) ~ .", df, "all") for df in cohorts])
        >>> bool((pooled.replicate().p_value < 0.05).all())
        True
        """
        screened = isinstance(newdata, ScreenResult | CohortSummary)
        if (newdata is None or screened) and (y is not None or design):
            raise ScreenError("y and the design would be ignored: they describe new data's rows.")
        if newdata is None:
            return Replication(left_out_in_turn(self._members, self._names))
        if not screened:
            store = screened_alike(self._members, self.predict_set(), newdata, y, design)
            newdata = ScreenResult(store.screening, store)
        cohorts = {name: (m.summary, m.store) for name, m in self._members.items()}
        new = next(
            name for k in range(len(cohorts) + 1) if (name := "new" + "*" * k) not in cohorts
        )
        with held_warnings() as notices:
            members, names = lined_up(cohorts | {new: as_cohort(new, newdata)})
        for notice in (*notices, *mismatch_notices(members, names)):
            if notice not in self._notices:
                warn(notice)
        warn_of_absent(found := replicated_in(members, names, new))
        return Replication(found)

    def summary(self, top: int = 10) -> Summary:
        """Describe the pool and list its best features.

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
        >>> cohorts = [qa.simulate.example("hazards", p=50, seed=seed).data for seed in (0, 1)]
        >>> pooled = qa.pool([qa.screen("Surv(time, status) ~ .", df, "all") for df in cohorts])
        >>> pooled.summary().answer.partition(",")[0]
        '5 of 50 features are associated with survival over the 2 cohorts'
        """
        table, passing = self.to_frame(), len(self.predict_set(fdr=FALSE_DISCOVERY))
        cohorts = {name: member.summary for name, member in self._members.items()}
        everywhere, kept = (table["cohorts"] == len(cohorts)).sum(), table["selected"].sum()
        learnt = self._lesson.startswith("the evidence")
        facts = [
            ("Outcome", self._first.kind),
            *((f"Cohort {name}".replace("Cohort cohort", "Cohort"), _described(own))
              for name, own in cohorts.items()),
            ("Features", f"{len(table):,}; {everywhere:,} in every cohort"),
            ("Discoveries", f"{passing:,} at a {FALSE_DISCOVERY:.0%} false discovery rate"),
            ("Kept set", f"{kept:,} kept (top n / log n), whatever their p-values"),
            *[("Effects", self._lesson)] * bool(passing and learnt),
            *(("Notice", notice) for notice in self._notices),
        ]  # fmt: skip
        rows = table[["rank", *COLUMNS[:2], *COLUMNS[4:9]]][: checks.whole_number("top", top, 0)]
        first, rows = self._first, rows.assign(pattern=evident(rows["pattern"], rows["q_value"]))
        notes = [*pattern_notes(rows["pattern"], first.survival, first.interaction), Q_VALUE]
        notes += ["heterogeneity: the p-value of the trend's being the same in all cohorts."]
        notes += ["For the sizes of the effects, see estimates()."]
        relation = relation_to(first.survival, "the outcome", "the exposure" * first.interaction)
        relation += f" over the {len(cohorts)} cohorts"
        answer = finding(
            passing, len(table), "feature", relation, FALSE_DISCOVERY, str(table["feature"][0])
        )
        headings = {"heterogeneity_p_value": "heterogeneity p_value"}
        return Summary("Pooled screening", facts, rows, "\n".join(notes), answer, headings)

    def report(self, path: Any = None) -> "Report":
        """Write the findings as one HTML file, with a methods paragraph.

        Parameters
        ----------
        path : str or path, optional
            With none, the report shows in the notebook.

        Returns
        -------
        Report
            As from `ScreenResult.report`.

        Examples
        --------
        >>> import qascreen as qa
        >>> cohorts = [qa.simulate.example("hazards", p=50, seed=seed).data for seed in (0, 1)]
        >>> pooled = qa.pool([qa.screen("Surv(time, status) ~ .", df, "all") for df in cohorts])
        >>> pooled.report().methods.partition(" (")[0]
        'We pooled the screens of 50 features in 2 cohorts'
        """
        from qascreen.present.reports.several import pooled_report

        return pooled_report(self, path)

    def plot(
        self,
        kind: str = "forest",
        ax: Any = None,
        *,
        features: Any = None,
        model: str = "fixed",
        by: Any = None,
    ) -> Any:
        """Draw the pool.

        Parameters
        ----------
        kind : {"forest", "volcano", "qq"}, default "forest"
            Each cohort's effect and the pooled one; or the pooled p-values.
        ax : matplotlib Axes, optional
        features : name or sequence of names, optional
            Which to draw or to name. By default the top few.
        model, by : optional
            For "forest", as in `estimates`.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import qascreen as qa
        >>> cohorts = [qa.simulate.example("hazards", p=50, seed=seed).data for seed in (0, 1)]
        >>> pooled = qa.pool([qa.screen("Surv(time, status) ~ .", df, "all") for df in cohorts])
        >>> ax = pooled.plot("forest", features=["x1", "x2"], model="random")
        """
        from qascreen.present.plots.forest import plot_cohorts
        from qascreen.present.plots.p_values import trend_label

        if checks.choice("kind", kind, ["forest", *P_VALUE_PLOTS]) in P_VALUE_PLOTS:
            if model != "fixed" or by is not None:
                raise ScreenError(f"kind={kind!r} would ignore model and by. Use kind='forest'.")
            label = trend_label(self._first.survival, self._first.interaction)
            return self._plot_p_values(kind, ax, features, label)
        found = self._estimates(self.ranking[:5] if features is None else features, model)
        parts = found.by("cohort" if by is None else by)
        return plot_cohorts(ax, found.overall(), parts, found.scale, model)

    @property
    def _first(self) -> CohortSummary:
        return next(iter(self._members.values())).summary

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._table["feature"].sort_index(), tupleize_cols=False)

    @property
    def _tests(self) -> pd.DataFrame:
        size = usual_size(sum(member.summary.n for member in self._members.values()))
        ranks = np.arange(1, len(self._table) + 1)
        return self._table.assign(rank=ranks, selected=ranks <= size, label=self._table["feature"])

    def _estimates(self, features: Any, model: str) -> PooledEstimates:
        random = checks.choice("model", model, ["fixed", "random"]) == "random"
        table, named = (
            self._tests,
            self.predict_set() if features is None else self._named(features),
        )
        rows = pd.Index(table["feature"], tupleize_cols=False).get_indexer(named)
        return PooledEstimates(self._members, table, rows, random)


def as_cohort(name: Hashable, result: Any) -> tuple[CohortSummary, ColumnStore | None]:
    """Take what a user passed for one cohort."""
    if isinstance(result, CohortSummary):
        return result, None
    if not isinstance(result, ScreenResult):
        raise ScreenError(
            f"{quoted(name)} is a {type(result).__name__}. pool takes what screen returns."
        )
    try:
        return CohortSummary.of(result._store), result._store
    except ScreenError as error:
        raise ScreenError(f"{quoted(name)} cannot be pooled. {error}") from None


def _described(cohort: CohortSummary) -> str:
    events = f", {cohort.events:,} events" * (cohort.events < cohort.n)
    return f"n = {cohort.n:,}{events}" + (f"; {cohort.question}" if cohort.question else "")
