"""The object that `screen_outcomes` returns."""

from collections.abc import Hashable, Iterator, KeysView, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.errors import ScreenError, counted, listing, quoted
from qascreen.inputs.outcome.arms import counted_rows, is_yes_no
from qascreen.numerics.p_values import benjamini_hochberg
from qascreen.present.printing import Summary
from qascreen.present.summary import FALSE_DISCOVERY, finding
from qascreen.results.screen import ScreenResult
from qascreen.results.tabled import P_VALUE_PLOTS, Tabled
from qascreen.run.store import ColumnStore

if TYPE_CHECKING:
    from qascreen.present.reports.page import Report


@dataclass(frozen=True, eq=False, repr=False)
class Atlas(Tabled):
    """The screens of several outcomes. ``atlas[name]`` is one's `ScreenResult`.

    Iterating gives the names of those that were screened, and ``dict(atlas)`` their results.

    Examples
    --------
    >>> import qascreen as qa
    >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
    >>> atlas = qa.screen_outcomes({"death": "Surv(time, status) ~ .", "size": "x100 ~ ."}, data)
    >>> sorted(atlas["death"].ranking[:4])
    ['x1', 'x2', 'x3', 'x4']
    """

    _stores: Mapping[Hashable, ColumnStore]
    _failed: Mapping[Hashable, str]
    _notices: tuple[str, ...]

    def __getstate__(self) -> dict[str, Any]:
        """The outcomes share the room that one result has for its top features."""
        parts = {
            name: (s.screening, s.with_top_features(len(self)).copies)
            for name, s in self._stores.items()
        }
        return vars(self) | {"_stores": parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stores = {
            name: ColumnStore(screening, copies, None)
            for name, (screening, copies) in state["_stores"].items()
        }
        vars(self).update(state | {"_stores": stores})

    def __repr__(self) -> str:
        return f"<Atlas: {counted(len(self), 'outcome')}: {listing(self, most=3)}>"

    def __len__(self) -> int:
        return len(self._stores)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._stores)

    def __getitem__(self, name: Hashable) -> ScreenResult:
        if name not in self._stores:
            why = self._failed.get(name, f"The outcomes are {listing(self)}.")
            raise ScreenError(f"{quoted(name)} was not screened. {why}")
        store = self._stores[name].with_top_features()
        return ScreenResult(store.screening, store)

    def keys(self) -> KeysView[Hashable]:
        """Name the outcomes that were screened.

        Returns
        -------
        view of their names

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> outcomes = {"death": "Surv(time, status) ~ .", "size": "x100 ~ ."}
        >>> atlas = qa.screen_outcomes(outcomes, data)
        >>> list(atlas.keys())
        ['death', 'size']
        """
        return self._stores.keys()

    @property
    def failed(self) -> pd.Series:
        """Why each outcome that has no screen could not have one."""
        return pd.Series(self._failed, dtype=object, name="reason").rename_axis("outcome")

    def to_frame(self) -> pd.DataFrame:
        """Tabulate every pair of an outcome and a feature.

        Returns
        -------
        pandas.DataFrame
            ``outcome`` and ``feature``, best first within an outcome; its subjects ``n``; the
            ``events`` among them, which for a yes/no outcome are the rarer answers; ``z`` and
            ``p_value``; ``q_value``, within the outcome; and ``q_overall``, Benjamini and
            Hochberg's over all pairs' p-values; and its ``rank`` and whether it is ``selected``,
            within the outcome. A score screen adds ``p_weighted``, from which ``q_value`` follows.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> outcomes = {"death": "Surv(time, status) ~ .", "size": "x100 ~ ."}
        >>> atlas = qa.screen_outcomes(outcomes, data)
        >>> atlas.to_frame().query("q_overall <= 0.001")["feature"].sort_values().tolist()
        ['x1', 'x2', 'x3', 'x4']
        """
        tables = []
        for name, store in self._stores.items():
            screening, order = store.screening, store.screening.order()
            p_values, q_values = screening.required_tests("to_frame()", None)
            tests = screening.own_tests
            tables.append(pd.DataFrame({
                "outcome": [name] * len(order),
                "feature": screening.names(order),
                "n": tests.subjects[order],
                "events": tests.events[order],
                "z": tests.z[order],
                "p_value": p_values[order],
                "q_value": q_values[order],
                "q_overall": np.nan,
                "rank": np.arange(1, len(order) + 1),
                "selected": np.isin(order, screening.kept()),
            }))  # fmt: skip
            if screening.by_score_test:
                tables[-1]["p_weighted"] = screening.discoveries().p_weighted[order]
        table = pd.concat(tables, ignore_index=True)
        return table.assign(q_overall=benjamini_hochberg(table["p_value"].to_numpy()))

    def summary(self, top: int | None = None) -> Summary:
        """Give a row for each outcome.

        Parameters
        ----------
        top : int, optional
            List only so many outcomes, those with the most discoveries first.

        Returns
        -------
        Summary
            Text under ``print``, and HTML in a notebook.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> outcomes = {"death": "Surv(time, status) ~ .", "size": "x100 ~ ."}
        >>> atlas = qa.screen_outcomes(outcomes, data)
        >>> atlas.summary().table["outcome"].tolist()
        ['death', 'size']
        """
        rows, table = [], self.to_frame()
        for (name, store), (_, own) in zip(
            self._stores.items(), table.groupby("outcome", sort=False), strict=True
        ):
            response = store.screening.response
            kind = (
                "survival" if response.survival else "yes/no" if is_yes_no(response) else "number"
            )
            events = np.nan if kind == "number" else f"{int(counted_rows(response).sum()):,}"
            found = (own["q_value"] <= FALSE_DISCOVERY).sum()
            rows.append(
                (
                    str(name),
                    kind,
                    response.n_subjects,
                    events,
                    found,
                    *own.iloc[0][["feature", "z", "p_value"]],
                )
            )
        passing = (table["q_overall"] <= FALSE_DISCOVERY).sum()
        facts = [
            (
                "Pairs",
                f"{len(table):,}, of {counted(len(self), 'outcome')} and "
                f"{counted(table['feature'].nunique(), 'feature')}",
            ),
            (
                "Discoveries",
                f"{passing:,} pairs at a {FALSE_DISCOVERY:.0%} false discovery rate over all",
            ),
            *((f"Not screened, {name}", why) for name, why in self._failed.items()),
            *(("Notice", notice) for notice in self._notices[bool(self._failed) :]),
        ]
        columns = ["outcome", "kind", "n", "events", "discoveries", "best", "z", "p_value"]
        note = (
            f"discoveries: at a {FALSE_DISCOVERY:.0%} false discovery rate within the outcome.\n"
            "z: the best feature's trend. Above 0, higher values go with a longer life, or a "
            "larger response."
        )
        best = "{feature} with {outcome}".format(**table.iloc[np.nanargmin(table["p_value"])])
        answer = finding(
            passing, len(table), "feature-outcome pair", "associated", FALSE_DISCOVERY, best
        )
        shown = pd.DataFrame(rows, columns=columns)
        if top is not None:
            shown = shown.nlargest(checks.whole_number("top", top, 0), "discoveries")
        return Summary("Screening of many outcomes", facts, shown, note, answer)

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
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> outcomes = {"death": "Surv(time, status) ~ .", "size": "x100 ~ ."}
        >>> atlas = qa.screen_outcomes(outcomes, data)
        >>> atlas.report().methods.partition(" (")[0]
        'We screened 99 features for association with each of 2 outcomes'
        """
        from qascreen.present.reports.several import atlas_report

        return atlas_report(self, path)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "heatmap",
        features: Any = None,
        top: int = 25,
        fdr: float = FALSE_DISCOVERY,
    ) -> Any:
        """Draw the atlas.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            A word here is taken for `kind`.
        kind : {"heatmap", "volcano", "qq"}, default "heatmap"
            The strongest features by outcomes, with the discoveries marked; or the p-values of all
            pairs.
        features : name or sequence of names, optional
            Which to draw or to name. By default the top few.
        top : int, default 25
            How many features a heat map shows. The outcomes take turns to name their best.
        fdr : float, default 0.1
            The largest ``q_value`` that a heat map marks, or ``q_overall`` that the others do.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> outcomes = {"death": "Surv(time, status) ~ .", "size": "x100 ~ ."}
        >>> atlas = qa.screen_outcomes(outcomes, data)
        >>> ax = atlas.plot(top=6)
        """
        from qascreen.present.plots.heat_map import plot_heat_map

        kind, ax = (ax, None) if isinstance(ax, str) else (kind, ax)
        checks.cut_off(None, None, fdr)
        if checks.choice("kind", kind, ["heatmap", *P_VALUE_PLOTS]) in P_VALUE_PLOTS:
            label = "trend, z (right: higher values go with a longer life, or a larger response)"
            return self._plot_p_values(kind, ax, features, label, fdr)
        table, top = self.to_frame(), checks.whole_number("top", top, 1, 500)
        if features is not None:
            table, top = table[table["feature"].isin(self._named(features))], 500
        return plot_heat_map(table, [*self], ax, top, fdr)

    @property
    def _tests(self) -> pd.DataFrame:
        table = self.to_frame()
        utility = -np.log10(table["p_value"].clip(1e-300)).to_numpy()
        label = table["feature"].astype(str) + ": " + table["outcome"].astype(str)
        table = table.assign(utility=utility, label=label, p_weighted=table["p_value"])
        return table.assign(q_value=table["q_overall"]).iloc[np.argsort(-utility, kind="stable")]

    def with_data(self, data: Any) -> "Atlas":
        """Link a stored atlas to its data again, as `ScreenResult.with_data` does.

        Parameters
        ----------
        data : frame, Study or AnnData

        Returns
        -------
        Atlas

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> outcomes = {"death": "Surv(time, status) ~ .", "size": "x100 ~ ."}
        >>> atlas = qa.screen_outcomes(outcomes, data)
        >>> import pickle
        >>> pickle.loads(pickle.dumps(atlas)).with_data(data)
        <Atlas: 2 outcomes: 'death', 'size'>
        """
        stores = {
            name: replace(s, reference=s.screening.reader.source(data))
            for name, s in self._stores.items()
        }
        next(iter(stores.values())).verify()  # any other feature is checked as it is read
        return replace(self, _stores=stores)
