"""Find each shape's mean in every risk set, and what centring there takes from its sums.

This is the part of step 4 of docs/method.md that needs the risk sets. On all rows the residuals'
increments add up to 0 in each risk set, so centring leaves the score as it is. On the rows of a
feature with missing values they do not, and taking the means off gives it a baseline of its own.
Jumps are measured from those means: once its carriers have died, a feature has none.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.methods.score.statistic.contrasts import Contrasts
from qascreen.methods.score.statistic.shapes import Shapes
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.grouped import divide_or_zero, sum_by_group
from qascreen.numerics.risk_sets import RiskSets
from qascreen.numerics.sweep import Sweep

TWINS = Twins("score_centring", compile_seconds=7.0)


class RiskSetTerms(NamedTuple):
    """What centres a shape in each of s risk sets, under k time weights, with e events.

    An uncensored outcome has one set, of all rows, and no events.
    """

    sweep: Sweep  # sums over each risk set, with each row multiplied by its case weight and risk
    inverse_risk: Floats  # (s,) 1 over the sweep's sum of ones
    hazard: Floats  # (s,)
    time_weights: Floats  # (k, s)
    variances: Floats  # (k, s) of the sum of the residuals' increments in each set
    lost_variance: Floats  # (k,) what centring takes from the variance of a shape of noise
    event_rows: Ints  # (e,)
    event_slots: Ints  # (e,) the set in which each event happens
    event_weights: Floats  # (e,) the case weights
    event_jumps: Floats  # (k, e) the case weights times the time weights

    @classmethod
    def of(
        cls,
        sets: RiskSets,
        risk: Floats,
        hazard: Floats,
        time_weights: Floats,
        variance_increments: Floats,
    ) -> "RiskSetTerms":
        """Lay out the terms of a survival time.

        A row's variance grows in each set by its relative `risk` times the `variance_increments`.
        """
        case_weights = sets.weights
        weighted_risk = case_weights * risk
        total_risk = sets.at_risk(weighted_risk)
        variances = variance_increments * sets.at_risk(case_weights * weighted_risk)
        variance_of_mean = divide_or_zero(sets.at_risk(weighted_risk**2), total_risk**2)

        event_rows = np.flatnonzero(sets.event)
        event_slots = sets.stop[event_rows] - 1
        event_weights = case_weights[event_rows]
        return cls(
            sweep=_scaled_by_row(sets.sweep, weighted_risk),
            inverse_risk=divide_or_zero(np.ones_like(total_risk), total_risk),
            hazard=hazard,
            time_weights=time_weights,
            variances=variances,
            lost_variance=variances @ variance_of_mean,
            event_rows=event_rows.astype(np.uint32),
            event_slots=event_slots.astype(np.uint32),
            event_weights=event_weights,
            event_jumps=time_weights.take(event_slots, axis=1) * event_weights,
        )

    @classmethod
    def of_one_set(cls, case_weights: Floats, row_variances: Floats) -> "RiskSetTerms":
        """Lay out the terms of an uncensored outcome, whose residuals have (k, n) variances."""
        n_time_weights, n_rows = row_variances.shape
        # Every row's run of slots goes from slot 0 up to, but not including, slot 1.
        sweep = Sweep.of_runs(np.zeros(n_rows, int), np.ones(n_rows, int), np.zeros(1, int))
        return cls(
            sweep=_scaled_by_row(sweep, case_weights),
            inverse_risk=1 / case_weights.sum(keepdims=True),
            hazard=np.zeros(1),
            time_weights=np.zeros((n_time_weights, 1)),
            variances=(row_variances @ case_weights**2)[:, None],
            lost_variance=np.zeros(n_time_weights),
            event_rows=np.empty(0, np.uint32),
            event_slots=np.empty(0, np.uint32),
            event_weights=np.empty(0),
            event_jumps=np.empty((n_time_weights, 0)),
        )

    def placed(self, places: Ints) -> "RiskSetTerms":
        """Move each row to its place among the rows of the shapes."""
        places = places.astype(np.uint32)
        return self._replace(
            sweep=self.sweep._replace(rows=places[self.sweep.rows]),
            event_rows=places[self.event_rows],
        )

    def risk_weighted_sums(self, values: Floats) -> Floats:
        """Sum (..., n) values, times the case weights and risks, over each risk set."""
        return self.sweep.over_rows(values, len(self.hazard))


def _scaled_by_row(sweep: Sweep, factors: Floats) -> Sweep:
    """Make a sweep that multiplies each row by a factor as it sums."""
    return sweep._replace(scales=sweep.scales * factors[sweep.rows])


def cells_of_shapes(shapes: Shapes, *_: object) -> float:
    """Measure the work of a pass over some shapes, by the features times the rows."""
    return shapes.basis[:, :, 0].size


@TWINS.has_twin(saves=65, cells=cells_of_shapes)
def risk_set_sums(
    shapes: Shapes, contrasts: Contrasts, terms: RiskSetTerms, own_residuals: Floats
) -> Floats:
    """Give four (b, g, c) sums, for b features in g components and c contrasts.

    With mean(t) a shape's mean over the feature's rows of a risk set, weighted by their risks,
    and dM(t) the sum of those rows' increments of the residuals, the sums are of

        0.  mean(t) dM(t)            over the sets: what centring takes from the score
        1.  mean(t)^2 var(dM(t))     over the sets: what it takes from the variance
        2.  J^2                      over the events, where J = w(t) (b_i - mean(t))
        3.  J^3                      over the events

    The jumps J are summed only for a sparse shape, since no other's tail follows them.
    `own_residuals` is the (b, k) sum of the residuals over each feature's rows.
    """
    sums = np.zeros((4, *shapes.basis.shape[:2], len(contrasts.shapes)))
    score, between, jump_squares, jump_cubes = sums

    # 1. Find the means of the basis columns, of which the shapes' means are combinations.
    own = None
    inverse_risk = terms.inverse_risk
    if shapes.present is not None:
        own = _OwnRiskSets.of(shapes.present, terms, own_residuals)
        inverse_risk = own.inverse_risk[:, None]
    column_means = terms.risk_weighted_sums(shapes.basis) * inverse_risk

    # 2. Centre the columns at the events.
    centred_columns = shapes.basis.take(terms.event_rows, axis=3)
    centred_columns = centred_columns - column_means.take(terms.event_slots, axis=3)
    if shapes.present is not None:
        centred_columns *= shapes.present[:, None, None, terms.event_rows]

    # 3. Sum each shape under its time weights.
    for shape, positions, k in contrasts.by_shape():
        means = shapes.combined(column_means, shape)
        variances = terms.variances[k].T
        if own is None:
            between[:, :, positions] = times_matrix(means * means, variances)
        else:
            scaled_means = means * own.share_of_risk
            between[:, :, positions] = times_matrix(means * scaled_means, variances)
            by_events = times_matrix(means * own.surplus, terms.time_weights[k].T)
            by_rest = times_matrix(scaled_means, variances) * own.rest_per_variance[:, :, k]
            score[:, :, positions] = by_events + by_rest

        centred = shapes.combined(centred_columns, shape)
        squares = centred * centred
        jumps = terms.event_jumps[k].T
        is_sparse = shapes.sparsity[:, :, shape, None] > 0
        jump_squares[:, :, positions] = np.where(is_sparse, times_matrix(squares, jumps**2), 0)
        cubes = squares * centred
        jump_cubes[:, :, positions] = np.where(is_sparse, times_matrix(cubes, jumps**3), 0)
    return sums


class _OwnRiskSets(NamedTuple):
    """The risk sets on the rows that each of b features has. The axis of 1 is for its components.

    On those rows, the residuals' increments in a set add up to

        dM(t) = w(t) surplus(t) + rest_per_variance * share_of_risk(t) * variances(t)

    The second term is there because orthogonalising changed the residuals at no particular time.
    What the events leave unexplained of their sum goes to all the sets, by their variances.
    """

    inverse_risk: Floats  # (b, 1, s)
    share_of_risk: Floats  # (b, 1, s) the feature's rows' share of each set
    surplus: Floats  # (b, 1, s) their events, less those that are expected
    rest_per_variance: Floats  # (b, 1, k)

    @classmethod
    def of(cls, present: Flags, terms: RiskSetTerms, own_residuals: Floats) -> "_OwnRiskSets":
        """Find them, for features that have the (b, n) rows which `present` flags."""
        risk = terms.risk_weighted_sums(present.astype(float))
        event_weights = present[:, terms.event_rows] * terms.event_weights
        events = sum_by_group(event_weights, terms.event_slots.astype(int), len(terms.hazard))
        surplus = events - terms.hazard * risk
        share_of_risk = risk * terms.inverse_risk
        rest = own_residuals - surplus @ terms.time_weights.T
        variance = share_of_risk @ terms.variances.T
        return cls(
            inverse_risk=divide_or_zero(np.ones_like(risk), risk)[:, None],
            share_of_risk=share_of_risk[:, None],
            surplus=surplus[:, None],
            rest_per_variance=divide_or_zero(rest, variance)[:, None],
        )


def times_matrix(values: Floats, matrix: Floats) -> Floats:
    """Give ``values @ matrix`` for (b, g, n) values, as one product and not b small ones."""
    n_features, n_components, length = values.shape
    products = values.reshape(n_features * n_components, length) @ matrix
    return products.reshape(n_features, n_components, matrix.shape[1])
