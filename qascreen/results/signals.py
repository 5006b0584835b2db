"""The object that `ScreenResult.signals` returns."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.errors import ScreenError, counted, listing, quoted, warn
from qascreen.inference.correlations import correlations
from qascreen.inference.estimates.second_look import Look, second_look
from qascreen.inference.estimates.table import patterns_of
from qascreen.inference.replication import replicate
from qascreen.inference.signals import FAMILY_WISE, Search, credible_set
from qascreen.inputs.outcome.arms import counted_rows
from qascreen.methods.score.statistic import words
from qascreen.present.notices.follow_up import warn_of_biased_ratios
from qascreen.present.printing import Summary, response_facts
from qascreen.present.summary import pattern_notes
from qascreen.results.replication import Replication
from qascreen.run.store import ColumnStore
from qascreen.storage import Stored

if TYPE_CHECKING:
    from qascreen.present.reports.page import Section

if TYPE_CHECKING:
    from qascreen.prediction.signature.model import Signature

ACCOUNTED_FOR = 0.5  # the share of a discovery's -log10 p that the leads must take away
TWINS = 0.9  # the correlation from which a feature that has no test left is a lead's copy
RELATED = 0.5  # the correlation from which two leads may well measure one process


@dataclass(frozen=True, eq=False, repr=False)
class Signals(Stored):
    """The independent signals among a screen's features. It pickles.

    A signal has a *lead*, which is its best feature given the other leads, and a *set* of the
    features that could stand in for the lead. If one screened feature is the cause, the set holds
    it with about the stated coverage. If features only measure a hidden process, none is the cause,
    and two of them can pass as two signals: so look at the leads' correlations.

    Examples
    --------
    >>> import qascreen as qa
    >>> data = qa.simulate.example("hazards", n=600, p=200, seed=0).data
    >>> signals = qa.screen("Surv(time, status) ~ .", data, tau="all").signals()
    >>> sorted(signals.leads)
    ['x1', 'x2', 'x3', 'x4']
    """

    _store: ColumnStore
    _sets: list[Ints]  # each with its lead first
    _weights: list[Floats]
    _p_values: list[Floats]  # given the other leads
    _patterns: list[str]
    _alone: Floats  # (p,) each feature's -log10 p in the screen
    _left: Floats  # (p,) and given all the leads
    _correlations: Floats  # (p, k)
    _coverage: float
    _limit: int
    _stopped: str

    @classmethod
    def _of(cls, store: ColumnStore, coverage: float = 0.95, limit: int = 10) -> "Signals":
        if not (checks.is_number(coverage) and 0 < coverage < 1):
            raise ScreenError(
                f"coverage must lie strictly between 0 and 1, as 0.95 does, not {quoted(coverage)}."
            )
        limit = checks.whole_number("limit", limit, 1)
        leads, scans, alone, left, stopped = Search(store).run(limit)
        if stopped:
            warn(f"There may be more than {counted(len(leads), 'signal')}: {stopped}.")
        pairs, at = list(zip(scans, leads, strict=True)), np.array(leads, int)
        sets = [credible_set(scan, lead, coverage) for scan, lead in pairs]
        codes = np.array([scan.pattern[lead] for scan, lead in pairs])
        survival, by_score = store.screening.response.survival, store.screening.by_score_test
        return cls(
            store.with_copies(at),
            [members for members, _ in sets],
            [weights for _, weights in sets],
            [10.0 ** -scan.evidence[own] for scan, (own, _) in zip(scans, sets, strict=True)],
            list(words(codes, survival) if by_score else patterns_of(store, at)),
            alone.evidence,
            left.evidence,
            correlations(store, at) if leads else np.empty((len(left.evidence), 0)),
            float(coverage),
            limit,
            stopped,
        )

    def _report_section(self) -> "Section":
        """Make the part of a screen's report that tells of its signals."""
        from qascreen.present.reports import methods
        from qascreen.present.reports.page import Section, picture

        summary = self.summary()
        facts = [fact for fact in summary.facts if fact[0] in ("Accounted for", "Notice")]
        for number, members in self.to_frame().groupby("signal")["feature"]:
            facts.append((f"Set {number}", methods.in_words(members.tolist(), most=20)))
        caption = "Each feature's evidence, before and after the leads are allowed for."
        return Section.of("Independent signals", summary)._replace(
            text=summary.answer,
            facts=facts,
            pictures=[picture(self.plot, caption)],
            sentences=[methods.signals(self._coverage)],
        )

    def __len__(self) -> int:
        return len(self._sets)

    def __repr__(self) -> str:
        return f"<Signals: {self._finding}{f', led by {listing(self.leads)}' * bool(len(self))}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def leads(self) -> list[Hashable]:
        """The lead of each signal, strongest first."""
        return self._store.screening.names(self._leads).tolist()

    @property
    def explains(self) -> pd.Series:
        """For each discovery, the number of the signal that accounts for it, or NA if none does.

        A discovery is accounted for if it is in a signal's set, or if allowing for the leads takes
        away half of its -log10 p. It then goes to the lead whose effect it shares most.
        """
        found, signals = self._discoveries, np.zeros(len(self._alone), int)
        if len(self):
            strengths = np.sqrt(-np.log10([max(own[0], 1e-300) for own in self._p_values]))
            closest = np.argmax(np.abs(self._correlations) * strengths, axis=1) + 1
            # Evidence that went with the rows which lack a lead was not explained.
            events = counted_rows(self._store.screening.response)
            allowed = (1 - ACCOUNTED_FOR) * self._alone * self._complete[events].mean()
            twins = np.abs(self._correlations).max(axis=1) > TWINS
            signals = np.where((self._left <= allowed) | (np.isnan(self._left) & twins), closest, 0)
            for number, members in reversed(list(enumerate(self._sets, 1))):
                signals[members] = np.where(signals[members], signals[members], number)
            signals[self._leads] = np.arange(1, len(self) + 1)
        names = self._store.screening.names(found)
        return pd.Series(signals[found], names, "Int64", name="signal").replace(0, pd.NA)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the sets.

        Returns
        -------
        pandas.DataFrame
            A row for each member of each set, its lead first: the ``signal``, numbered from 1; the
            ``feature``; whether it is the ``lead``; its ``weight``, which is ``1 / p_value`` as a
            share of all the features'; its ``correlation`` with the lead, by normal scores; and its
            ``p_value`` given the other signals' leads.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> signals = fit.signals()
        >>> signals.to_frame()[["signal", "lead", "weight"]].head(2).round(2)
           signal  lead  weight
        0       1  True     1.0
        1       2  True     1.0
        """
        members = np.concatenate([self._leads[:0], *self._sets])
        signal = np.repeat(np.arange(len(self)), [len(each) for each in self._sets])
        return pd.DataFrame({
            "signal": signal + 1,
            "feature": self._store.screening.names(members),
            "lead": members == self._leads[signal],
            "weight": np.concatenate([np.empty(0), *self._weights]),
            "correlation": self._correlations[members, signal].astype(float).round(6),
            "p_value": np.concatenate([np.empty(0), *self._p_values]),
        })  # fmt: skip

    def estimates(
        self, *, by: Any = None, given: Any = None, start: float | None = None, scale: str = "rank"
    ) -> pd.DataFrame:
        """Fit the leads together, in one model with the screen's design and covariates.

        Parameters
        ----------
        by, given, start, scale : optional
            As in `ScreenResult.estimates`.

        Returns
        -------
        pandas.DataFrame
            The ``signal``, and the columns that `ScreenResult.estimates` has under those arguments.
            The leads were picked on these rows, so their effects are overstated.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> signals = fit.signals()
        >>> signals.estimates()["hazard_ratio"].round(1).tolist()
        [1.6, 1.6, 1.5, 1.5]
        """
        warn_of_biased_ratios(self._store, self._leads)
        look = Look(by, given, start, scale)
        table = second_look(self._store, self._leads, look, self._patterns)
        table.insert(0, "signal", np.arange(len(table)) * len(self) // max(len(table), 1) + 1)
        return table

    def replicate(self, newdata: Any, y: Any = None, **design: Any) -> Replication:
        """Fit the leads together in a second cohort.

        Parameters
        ----------
        newdata, y, **design
            As in `ScreenResult.replicate`.

        Returns
        -------
        Replication

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> signals = fit.signals()
        >>> new = qa.simulate.example("hazards", n=600, p=100, seed=1).data
        >>> signals.replicate(new).p_value < 0.001
        True
        """
        self._require_some("replicate")
        warn_of_biased_ratios(self._store, self._leads)
        leads = dict(zip(self._leads.tolist(), self._patterns, strict=True))
        return Replication(replicate(self._store, newdata, y, design, leads))

    def signature(self, *, folds: int = 10, seed: Any = 0) -> "Signature":
        """Build a predictor from the leads. The screen and the search are repeated in each fold.

        Parameters
        ----------
        folds, seed : optional
            As in `ScreenResult.signature`.

        Returns
        -------
        Signature

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> signals = fit.signals()
        >>> sorted(signals.signature(folds=3).features)
        ['x1', 'x2', 'x3', 'x4']
        """
        from qascreen.prediction.signature.tuning import build_signature

        def leads_of(store: ColumnStore) -> Ints:
            if store.screening is self._store.screening:
                return self._leads
            return np.array(Search(store).run(self._limit).leads or store.screening.order()[:1])

        self._require_some("signature")
        folds = checks.whole_number("folds", folds, 3)
        return build_signature(self._store, None, folds, checks.generator(seed), leads_of)

    def summary(self) -> Summary:
        """Say how many signals the discoveries come down to, and describe each.

        Returns
        -------
        Summary
            Text under ``print``, and HTML in a notebook.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> signals = fit.signals()
        >>> signals.summary().table["set"].tolist()
        [1, 1, 1, 1]
        """
        screening, explains = self._store.screening, self.explains
        facts = [*response_facts(screening.response)]
        if len(screening.given):
            facts.append(("Covariates", listing(screening.names(screening.given), most=10)))
        if len(self) and len(explains):
            facts.append(("Accounted for", f"{explains.count():,} of the {len(explains):,}"))
        facts += [("Notice", notice) for notice in self._notices()]
        sizes = np.abs(self._correlations)
        table = pd.DataFrame({
            "signal": np.arange(1, len(self) + 1),
            "lead": [*map(str, self.leads)],
            "p_value": [own[0] for own in self._p_values],
            "pattern": self._patterns,
            "set": [len(each) for each in self._sets],
            "lead's weight": [own[0] for own in self._weights],
            "purity": [sizes[own, k].min() for k, own in enumerate(self._sets)],
            "explains": [int((explains == k + 1).sum()) for k in range(len(self))],
        })  # fmt: skip
        notes = [
            f"A signal needs p < {FAMILY_WISE / len(screening.scored):.1e} given the other leads, "
            f"which is {FAMILY_WISE:g} over the number of features."
        ]
        if len(self):
            response = screening.response
            notes += pattern_notes(self._patterns, response.survival, response.arm is not None)[1:]
            notes += [
                "explains: how many of the discoveries the signal accounts for.",
                f"set: how many features hold {100 * self._coverage:g}% of the weight. If one "
                "feature is the cause, it is likely to be among them.",
                "purity: the least correlation of a set's members with its lead. Near 0, the "
                "signal is too weak to be located.",
            ]
        if len(self) > 1:
            table["nearest lead"] = (sizes[self._leads] * (1 - np.eye(len(self)))).max(axis=1)
            notes.append("nearest lead: the largest correlation with another lead.")
        leads = f", led by {', '.join(map(str, self.leads))}" * bool(len(self))
        return Summary(
            "Independent signals", facts, table, "\n".join(notes), f"{self._finding}{leads}."
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw each feature's evidence against its correlation with a lead, before and after.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, optional
            A signal goes in each.

        Returns
        -------
        array of matplotlib Axes
            Or the one that was given.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> signals = fit.signals()
        >>> len(signals.plot())
        4
        """
        from qascreen.present.plots.signals import plot_signals

        self._require_some("plot")
        threshold = np.log10(len(self._store.screening.scored) / FAMILY_WISE)
        evidence = self._alone, self._left
        return plot_signals(ax, self.leads, self._sets, self._correlations, evidence, threshold)

    def with_data(self, data: Any) -> "Signals":
        """Link stored signals to their training data again, as `signature` needs.

        Parameters
        ----------
        data : frame or matrix

        Returns
        -------
        Signals

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> signals = fit.signals()
        >>> import pickle
        >>> len(pickle.loads(pickle.dumps(signals)).with_data(data))
        4
        """
        return replace(self, _store=self._store.linked(data))

    @property
    def _leads(self) -> Ints:
        return np.array([members[0] for members in self._sets], int)

    @property
    def _complete(self) -> Flags:
        return np.isnan(self._store.block(self._leads).x).sum(axis=0) == 0

    @property
    def _discoveries(self) -> Ints:
        screening = self._store.screening
        return screening.kept(fdr=screening.false_discovery_rate)

    @property
    def _finding(self) -> str:
        count, rate = len(self._discoveries), self._store.screening.false_discovery_rate
        found = f"{count:,} {'discovery' if count == 1 else 'discoveries'}"
        found += f" at a {100 * rate:g}% false discovery rate"
        if not len(self):
            return f"{found}, and no feature strong enough to lead a signal"
        least = "at least " * bool(self._stopped)
        return f"{found} come{'s' * (count == 1)} down to {least}{counted(len(self), 'signal')}"

    def _notices(self) -> list[str]:
        found = [f"There may be more signals: {self._stopped}."] * bool(self._stopped)
        between = np.triu(self._correlations[self._leads], 1)
        for a, b in zip(*np.nonzero(np.abs(between) >= RELATED), strict=True):
            found.append(
                f"The leads {quoted(self.leads[a])} and {quoted(self.leads[b])} correlate "
                f"{between[a, b]:.2f}. They may be two noisy measures of one process."
            )
        if not (complete := self._complete).all():
            found.append(
                f"{counted(int((~complete).sum()), 'row')} with no value of some lead had no part "
                "in the tests that allow for that lead."
            )
        return found

    def _require_some(self, what: str) -> None:
        if not len(self):
            raise ScreenError(f"There is no signal. For the top features, use fit.{what}().")
