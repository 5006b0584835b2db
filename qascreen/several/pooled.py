"""The object that `pool` returns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import checks
from ..arrays import Floats, Ints, with_limits
from ..errors import ScreenError, counted, listing, quoted
from ..estimators.cohort_summary import CohortSummary
from ..estimators.estimates import notes, shrunk
from ..estimators.meta_analysis import meta_analysis
from ..estimators.shrinkage import Prior
from ..estimators.slopes import Scale
from ..estimators.units import Unit
from ..outcome.response import usual_size
from ..results.report import Summary
from ..results.summary import FALSE_DISCOVERY
from ..screening.store import ColumnStore
from ..stored import Stored
from ..tables.table import suggestion


class Member(NamedTuple):
    """One cohort of a pool."""

    summary: CohortSummary
    places: Ints  # of each pooled feature in the summary, or -1
    signs: Ints  # -1 for a feature whose two levels it lists the other way round
    store: ColumnStore | None  # from which more ratios can be fitted

    def with_ratios(self, features: Ints) -> CohortSummary:
        """Return the summary, with what ratios can be had for some pooled features."""
        places = self.places[features]
        if self.store is None:
            return self.summary
        return self.summary.with_ratios(self.store, places[places >= 0])


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Stored):
    """The features of several cohorts, ranked by their joint evidence.

    A pickle holds no patient's data. It keeps the ratios of the discoveries and the top features.
    """

    _members: Mapping[Hashable, Member]
    _table: pd.DataFrame  # best first, indexed as the members list the features
    _lesson: str

    def __getstate__(self) -> dict[str, Any]:
        table = self._table
        kept = table.index[
            (table["q_value"] <= FALSE_DISCOVERY) | (np.arange(len(table)) < self._usual_size)
        ].to_numpy()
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

    def __repr__(self) -> str:
        features = counted(len(self._table), "feature")
        cohorts = counted(len(self._members), "cohort")
        return f"<Pooled: {features} over {cohorts}: {listing(self.ranking[:3])}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def ranking(self) -> list[Hashable]:
        """The names of the features, best first."""
        return self._table["feature"].tolist()

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the features, best first.

        Returns
        -------
        pandas.DataFrame
            ``feature``; the ``cohorts`` that have it, with their ``n`` and ``events``; ``z``,
            ``p_value``, ``q_value``, ``pattern`` and ``p_weighted``, as in a screen; and
            ``heterogeneity_p_value``, Cochran's test that the trend is the same in all.
        """
        return self._table.reset_index(drop=True)

    def predict_set(self, size: int | None = None, *, fdr: float | None = None) -> list[Hashable]:
        """Return the top features, best first.

        Parameters
        ----------
        size : int, optional
            By default ``n / log n``, for the subjects of all cohorts.
        fdr : float, optional
            Keep those whose q-value is at most this instead.

        Returns
        -------
        list
        """
        checks.cut_off(size, None, fdr)
        if fdr is None:
            return self.ranking[: size or self._usual_size]
        return self._table["feature"][self._table["q_value"] <= fdr].tolist()

    def estimates(
        self, features: Hashable | Sequence[Hashable] | None = None, *, model: str = "fixed"
    ) -> pd.DataFrame:
        """Pool the cohorts' hazard ratios, odds ratios or shifts, as metafor's ``rma`` does.

        Parameters
        ----------
        features : name or sequence of names, optional
            By default those of `predict_set`.
        model : {"fixed", "random"}, default "fixed"
            One effect in all cohorts, or one that varies, with its variance fitted by REML.

        Returns
        -------
        pandas.DataFrame
            The columns of `ScreenResult.estimates`, with ``i_squared`` in per cent and
            ``heterogeneity_p_value``. ``with_ratio`` counts those of the ``cohorts`` that gave a
            ratio, and the ``note`` says how to get the rest.
        """
        return self._estimated(features, model)[0]

    def summary(self, top: int = 10) -> Summary:
        """Describe the pool and list its best features.

        Parameters
        ----------
        top : int, default 10

        Returns
        -------
        Summary
            Text under ``print``, and HTML in a notebook.
        """
        table, passing = self._table, len(self.predict_set(fdr=FALSE_DISCOVERY))
        cohorts = {name: member.summary for name, member in self._members.items()}
        facts = [
            ("Outcome", next(iter(cohorts.values())).kind),
            (
                "Cohorts",
                "; ".join(
                    f"{name} (n = {c.n:,}{f', {c.events:,} events' * (c.events < c.n)})"
                    for name, c in cohorts.items()
                ),
            ),
            (
                "Features",
                f"{len(table):,}; {(table['cohorts'] == len(cohorts)).sum():,} in every cohort",
            ),
            ("Discoveries", f"{passing:,} at a {FALSE_DISCOVERY:.0%} false discovery rate"),
            *[("Signal", self._lesson)][:passing],
        ]
        rows = table.drop(columns=["n", "events", "p_weighted"])[
            : checks.whole_number("top", top, 0)
        ]
        note = (
            "z > 0: higher values go with a longer life, or a larger response. For sizes, see "
            "estimates()."
        )
        return Summary("Pooled screening", facts, rows, note)

    def plot(
        self, kind: str = "forest", ax: Any = None, *, features: Any = None, model: str = "fixed"
    ) -> Any:
        """Draw each cohort's effect and the pooled one.

        Parameters
        ----------
        kind : {"forest"}
        ax : matplotlib Axes, optional
        features, model : optional
            As in `estimates`. By default the top five.

        Returns
        -------
        matplotlib Axes
        """
        from ..plots.forest import plot_cohorts

        checks.choice("kind", kind, ["forest"])
        table, slopes = self._estimated(self.ranking[:5] if features is None else features, model)
        own = dict(
            zip(self._members, self._scale.shown(with_limits(*slopes)).swapaxes(0, 1), strict=True)
        )
        return plot_cohorts(ax, table, own, self._scale, model)

    @property
    def _scale(self) -> Scale:
        return next(iter(self._members.values())).summary.scale

    @property
    def _usual_size(self) -> int:
        return usual_size(sum(member.summary.n for member in self._members.values()))

    def _estimated(self, features: Any, model: str) -> tuple[pd.DataFrame, Floats]:
        """Return the table, and the cohorts' (2, k, b) slopes and errors."""
        random = checks.choice("model", model, ["fixed", "random"]) == "random"
        names = pd.Index(self._table["feature"])
        features = self.predict_set() if features is None else features
        features = list(features) if pd.api.types.is_list_like(features) else [features]
        for name in (name for name in features if name not in names):
            raise ScreenError(f"{quoted(name)} is in no cohort.{suggestion(name, names)}")
        rows = self._table.iloc[names.get_indexer(features)]
        slopes, units, lacking = self._ratios(rows.index.to_numpy())
        meta, scale = meta_analysis(slopes[0], slopes[1], random), self._scale
        found = shrunk(
            meta.slopes, Prior.fitted(self._table["z"].to_numpy()), np.fmax.reduce(slopes[2])
        )
        said = zip(notes(rows["pattern"], meta.slopes, scale), lacking, strict=True)
        table = rows[["feature", "cohorts", "p_value", "q_value", "pattern"]].assign(
            **scale.columns(meta.slopes.interval),
            i_squared=meta.i_squared,
            heterogeneity_p_value=meta.heterogeneity_p_value,
            **scale.columns(found.expected, "expected"),
            with_ratio=np.isfinite(slopes[1]).sum(axis=0),
            unit=[unit.label if unit else "" for unit in units],
            note=[
                f"no ratio from {listing(absent)}: pool fit.with_data(data), or "
                "fit.without_patients() "
                "made while it has its data" if absent else note.replace(": see effects()", "")
                for note, absent in said
            ],
        )  # fmt: skip
        return table.reset_index(drop=True), slopes[:2]

    def _ratios(self, features: Ints) -> tuple[Floats, list[Unit | None], list[list[Hashable]]]:
        """Put each cohort's slope, error and deviation in the first's unit. Name any with none."""
        slopes = np.full((3, len(self._members), len(features)), np.nan)
        units: list[Unit | None] = [None] * len(features)
        lacking: list[list[Hashable]] = [[] for _ in features]
        for k, (name, member) in enumerate(self._members.items()):
            summary = member.with_ratios(features)
            for f, (at, sign) in enumerate(
                zip(member.places[features], member.signs[features], strict=True)
            ):
                if at not in summary.ratios:
                    lacking[f] += [name] if at >= 0 and summary.statistics.signed[at] else []
                    continue
                value, error, deviation, unit = summary.ratios[at]
                if sign < 0:
                    unit = unit._replace(label=" vs ".join(map(str, summary.levels[at])))
                first = units[f] = units[f] or unit
                stretch = (
                    1.0 if np.isnan(first.step) and np.isnan(unit.step) else first.step / unit.step
                )
                slopes[:, k, f] = sign * stretch * value, stretch * error, deviation / stretch
        return slopes, units, lacking
