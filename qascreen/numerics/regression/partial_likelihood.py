"""Cox's partial likelihood with Efron's ties, for many fits at once, on any risk sets.

Row i has the index eta_i, the case weight w_i and the risk r_i = w_i exp(eta_i). Each event e
gives one term, and the log likelihood is

    l = sum_e [w_e eta_e - u_e log D_e],        D_e = sum_i a_ei r_i.

With no ties, u_e = w_e, and a_ei = Y_i(t_e) says whether row i is at risk at the event's time.
Breslow's rule treats ties in the same way. Under Efron's rule, the k-th of m tied events
(k = 0, ..., m - 1) sees a risk set which a fraction k / m of each of them has already left. So
a_ei = 1 - k / m for the tied rows, and u_e is their mean weight.

With the hazard increment h_e = u_e / D_e, and a column's mean xbar_e = sum_i a_ei r_i x_i / D_e:

    expected events    E_i = r_i sum_e a_ei h_e
    residual           w_i N_i - E_i,    where N_i is 1 for an event and otherwise 0
    curvature          (H x)_i = r_i sum_e a_ei h_e (x_i - xbar_e)
    score residual     w_i N_i (x_i - the mean of xbar_e at its time) - (H x)_i

Strata, delayed entry and competing risks are all in Y, which `RiskSets` holds.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.regression.likelihood import Fits, Point, no_columns, weights_of
from qascreen.numerics.regression.newton import fit_one
from qascreen.numerics.regression.steep import RescaledSweep
from qascreen.numerics.risk_sets import RiskSets
from qascreen.numerics.sweep import Sweep

TWINS = Twins("cox", compile_seconds=4.5)

# The size of an index past which its risks are rescaled. Up to it, even the ratio of two risks
# is within the range of floating point, which ends near exp(709).
STEEP = 300.0

# In numpy, one cell or piece of a sweep costs as much as so many entries of a matrix product.
ENTRIES_PER_SWEEP_STEP = 120
MOST_DENSE_ENTRIES = 2_000_000  # 16 MB
MANY_FITS = 32  # from which writing out that matrix is soon repaid


class EventTable(NamedTuple):
    """The d events of some risk sets, listed by slot. They fall at t of the s slots."""

    rows: Ints  # (d,)
    slots: Ints  # (d,)
    spans: Floats  # (d,) what each one's term of the likelihood is multiplied by
    firsts: Ints  # (t,) the first event at each of the t slots
    times: Ints  # (d,) which of the t slots each one falls at
    n_slots: int  # s
    efron: bool  # whether there are ties, and Efron's rule is to treat them

    @classmethod
    def of(cls, sets: RiskSets, efron: bool, spans: Floats | None) -> "EventTable":
        """List the events of some risk sets. `spans` has an entry for each slot."""
        rows = np.flatnonzero(sets.event)
        rows = rows[np.argsort(sets.stop[rows], kind="stable")]
        slots = sets.stop[rows] - 1
        is_first = np.diff(slots, prepend=-1) > 0
        return cls(
            rows=rows,
            slots=slots,
            spans=np.ones(len(rows)) if spans is None else spans[slots],
            firsts=np.flatnonzero(is_first),
            times=np.cumsum(is_first) - 1,
            n_slots=len(sets.times),
            efron=efron and not is_first.all(),
        )

    def sum_by_time(self, values: Floats) -> Floats:
        """Sum (..., d) values over the events at each time, to give (..., t)."""
        if len(self.firsts) == len(self.rows):
            return values
        return np.add.reduceat(values, self.firsts, axis=-1)

    def sum_over_ties(self, values: Floats) -> Floats:
        """Give each event the sum of (..., d) values over all the events at its time."""
        return self.sum_by_time(values).take(self.times, axis=-1)

    def sum_by_slot(self, values: Floats) -> Floats:
        """Sum (..., d) values over the events at each slot, to give (..., s)."""
        by_time = self.sum_by_time(values)
        if len(self.firsts) == self.n_slots:
            return by_time
        by_slot = np.zeros((*values.shape[:-1], self.n_slots))
        by_slot[..., self.slots[self.firsts]] = by_time
        return by_slot


class DenseSweep:
    """A sweep written out as its (s, n) matrix Y, which says who is at risk at each slot."""

    def __init__(self, sets: RiskSets) -> None:
        self.matrix = sets.exposure(np.eye(len(sets.times)))

    def over_rows(self, values: Floats, slots: int) -> Floats:
        """Sum (..., n) values over the rows at each slot."""
        return np.tensordot(values, self.matrix.T, axes=1)

    def over_slots(self, values: Floats, rows: int) -> Floats:
        """Sum (..., s) values over the slots of each row."""
        return np.tensordot(values, self.matrix, axes=1)


class PartialLikelihood:
    """A `Likelihood` whose index is a log hazard ratio.

    Ties follow Efron's rule, or Breslow's if `efron` is false. `spans` has a number for each slot,
    by which its terms are multiplied. A test of proportional hazards needs that.
    """

    def __init__(self, sets: RiskSets, efron: bool = True, spans: Floats | None = None) -> None:
        self.sets = sets
        self.weights = sets.weights
        self.counted = sets.event
        self.events = EventTable.of(sets, efron, spans)

    def __call__(self, index: Floats, weights: Floats, columns: Floats) -> Point:
        return self._evaluate(index, weights, columns, influences=False)

    def influences(self, index: Floats, weights: Floats, columns: Floats) -> Floats:
        """Return the (b, c, n) score residuals."""
        return self._evaluate(index, weights, columns, influences=True).curvature

    def hazards(self, index: Floats) -> Floats:
        """Return the baseline hazard's increment at each slot, given the rows' (n,) indexes."""
        terms = CoxTerms(self, index[None], self.weights[None], rescaled=_is_steep(index))
        with np.errstate(over="ignore"):
            increments = terms.hazards * np.exp(-terms.log_scales)
        return self.events.sum_by_slot(increments)[0, 0]

    def quickest_sweep(self, n_fits: int) -> Sweep | DenseSweep:
        """Choose how numpy is to sum over the risk sets of so many fits.

        Delayed entry makes a sweep long. For many fits of a small study, a product is then quicker.
        """
        sweep = self.sets.sweep
        n_slots = self.events.n_slots
        entries = n_slots * len(self.weights)
        sweep_cost = ENTRIES_PER_SWEEP_STEP * (len(sweep.slots) + len(sweep.rows))
        if n_fits >= MANY_FITS and 0 < entries <= min(sweep_cost, MOST_DENSE_ENTRIES):
            return self._dense_sweep
        return sweep

    @cached_property
    def _dense_sweep(self) -> DenseSweep:
        return DenseSweep(self.sets)

    def _evaluate(self, index: Floats, weights: Floats, columns: Floats, influences: bool) -> Point:
        """Evaluate all the fits as if none were steep, and then those that are with more care."""
        if not _is_steep(index):
            return cox_point(self, index, weights, columns, influences)

        steep = ~(np.abs(index).max(axis=1) <= STEEP)
        harmless = np.where(steep[:, None], 0.0, index)
        point = cox_point(self, harmless, weights, columns, influences)
        with np.errstate(invalid="ignore"):  # an index that is not finite gives NaN
            terms = CoxTerms(self, index[steep], weights_of(steep, weights), rescaled=True)
            steep_point = terms.point(columns[steep], influences)
        for whole, part in zip(point, steep_point, strict=True):
            whole[steep] = part
        return point


def _is_steep(index: Floats) -> bool:
    """Tell whether any index is beyond `STEEP`, or is NaN."""
    return not (index.min(initial=0.0) >= -STEEP and index.max(initial=0.0) <= STEEP)


def _sweep_steps(
    cox: PartialLikelihood, index: Floats, weights: Floats, columns: Floats, influences: bool
) -> float:
    """Measure the work of `cox_point`: a step for each piece of the sweep, fit and column."""
    n_fits, n_columns, _ = columns.shape
    return n_fits * (1 + n_columns) * len(cox.sets.sweep.rows)


@TWINS.has_twin(saves=17.0, cells=_sweep_steps)
def cox_point(
    cox: PartialLikelihood, index: Floats, weights: Floats, columns: Floats, influences: bool
) -> Point:
    """Evaluate the partial likelihood at (b, n) indexes, none of which is steep.

    With `influences`, the score residuals stand in the place of the curvature.
    """
    return CoxTerms(cox, index, weights, rescaled=False).point(columns, influences)


class CoxTerms:
    """The terms of b partial likelihoods, in the symbols at the top of this module.

    Arrays are (b, 1, n) by row or (b, 1, d) by event, so that they broadcast against columns. If
    the risks are `rescaled`, those in each event's term are divided by ``exp(log_scales)``.
    """

    def __init__(
        self, cox: PartialLikelihood, index: Floats, weights: Floats, rescaled: bool
    ) -> None:
        events = cox.events
        self.events = events
        self.event_weights = weights.take(events.rows, axis=1)[:, None]  # w_e
        self.present = self.event_weights > 0
        self.event_index = index.take(events.rows, axis=1)[:, None]  # eta_e

        # 1. The risks.
        self.sweep: Sweep | DenseSweep | RescaledSweep
        self.log_scales: Floats | float
        if rescaled:
            self.sweep = RescaledSweep(cox.sets.sweep, events.n_slots, index, weights)
            self.log_scales = np.where(self.present, self.sweep.tops[:, None, events.slots], 0.0)
            self.event_index = np.where(self.present, self.event_index - self.log_scales, 0.0)
            # The rescaled sweep holds the exponentials.
            self.risks = np.broadcast_to(weights, index.shape)[:, None]
        else:
            self.sweep = cox.quickest_sweep(len(index))
            self.log_scales = 0.0
            self.risks = (weights * np.exp(index))[:, None]

        # 2. The rule for ties.
        self.term_weights = self.event_weights  # u_e
        if events.efron:
            self.event_risks = self.event_weights * np.exp(self.event_index)
            self.fractions, self.term_weights = self._efron_rule()

        # 3. The denominators D_e, with 1 for an absent event, and the hazard increments h_e.
        sums = self._sum_over_rows(self.risks, event_values=1.0)
        self.denominators = np.where(self.present, sums, 1.0)
        self.hazards = events.spans * self.term_weights / self.denominators

    def point(self, columns: Floats, influences: bool) -> Point:
        """Return the likelihood and its derivatives, or with `influences` the score residuals."""
        events = self.events
        terms = self.event_weights * self.event_index
        terms -= self.term_weights * np.log(self.denominators)
        log_likelihood = terms[:, 0] @ events.spans

        expected = self._sum_over_events(self.hazards)
        observed = np.zeros((len(self.event_weights), expected.shape[2]))
        observed[:, events.rows] = events.spans * self.event_weights[:, 0]
        residuals = observed - expected[:, 0]
        if columns.shape[1] == 0:
            return Point(log_likelihood, residuals, np.empty(columns.shape))

        event_values = columns.take(events.rows, axis=2)
        means = self._sum_over_rows(self.risks * columns, event_values) / self.denominators
        curvature = expected * columns
        curvature -= self._sum_over_events(self.hazards * means)
        if not influences:
            return Point(log_likelihood, residuals, curvature)

        if events.efron:
            counts = events.sum_over_ties(self.present.astype(float))
            means = events.sum_over_ties(means * self.present) / np.maximum(counts, 1.0)
        scores = -curvature
        scores[..., events.rows] += events.spans * self.event_weights * (event_values - means)
        return Point(log_likelihood, residuals, scores)

    def _efron_rule(self) -> tuple[Floats, Floats]:
        """Give each event its fraction k / m, and the mean weight u_e of those tied with it."""
        events = self.events
        present = self.present.astype(float)
        counts = np.maximum(events.sum_over_ties(present), 1.0)
        earlier = np.cumsum(present, axis=-1) - present
        earlier_ties = earlier - earlier.take(events.firsts[events.times], axis=-1)
        mean_weights = events.sum_over_ties(self.event_weights) / counts
        return earlier_ties / counts, mean_weights * present

    def _sum_over_rows(self, risk_values: Floats, event_values: Floats | float) -> Floats:
        """Give ``sum_i a_ei r_i x_i`` for each event, from r x by row and x by event."""
        events = self.events
        by_slot = self.sweep.over_rows(risk_values, events.n_slots)
        sums = by_slot.take(events.slots, axis=-1)
        if events.efron:
            sums -= self.fractions * events.sum_over_ties(self.event_risks * event_values)
        return sums

    def _sum_over_events(self, values: Floats) -> Floats:
        """Give ``r_i sum_e a_ei values_e`` for each row."""
        events = self.events
        n_rows = self.risks.shape[2]
        sums = self.risks * self.sweep.over_slots(events.sum_by_slot(values), n_rows)
        if events.efron:
            already_left = events.sum_over_ties(self.fractions * values)
            sums[..., events.rows] -= self.event_risks * already_left
        return sums


def fit_cox(design: Floats, sets: RiskSets, ridge: float = 0.0) -> Fits:
    """Fit one Cox model to the (c, n) `design`, and return it with no axis of fits.

    Its log likelihood is given as the gain over the model with no columns.
    """
    likelihood = PartialLikelihood(sets)
    fit = fit_one(likelihood, design, ridge)
    zero_index = np.zeros((1, design.shape[1]))
    null = likelihood(zero_index, sets.weights[None], no_columns(zero_index))
    return fit._replace(log_likelihood=fit.log_likelihood - null.log_likelihood[0])
