"""The null distribution of a test at named quantile levels.

It has a residual for each level, from `levels.py`, and then the overall one of a test over all
levels, which gives each feature its trend.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.methods.score.statistic.centring import RiskSetTerms
from qascreen.methods.score.statistic.distribution import NullDistribution
from qascreen.methods.score.statistic.level_terms import Atom, LevelTerms
from qascreen.methods.score.statistic.levels import (
    LevelMartingales,
    NullQuantile,
    indicator_residuals,
    rows_on_fit,
)
from qascreen.methods.score.statistic.null_model import NullModel
from qascreen.methods.score.statistic.residuals import Residuals, relative_risks
from qascreen.numerics.grouped import divide_or_zero, sum_by_group
from qascreen.numerics.quantile.observed import Observed, Ties

NO_ATOM = Atom(rows=np.empty(0, int), weights=np.empty(0), fractions=np.empty(0))

# A level's variance is at least this share of its martingale's. It was chosen on simulations.
LEAST_DISPERSION = 0.9


class _Levels(NamedTuple):
    """The residuals of t levels and the overall one, with what the allowances need."""

    residuals: Residuals  # each (t + 1, n)
    terms: RiskSetTerms
    sensitivities: Floats  # (t, n)
    atoms: list[Atom]


def distribution_at_levels(
    model: NullModel, taus: Sequence[float], n_functions: int
) -> NullDistribution:
    """Describe the residuals at some levels. `n_functions` is as in `NullModel.distribution`."""
    response = model.response
    observed = Observed.of(response)
    quantiles = [NullQuantile.fitted(response, observed, model.covariates, tau) for tau in taus]
    if response.survival:
        levels = _of_survival_time(model, observed, quantiles)
    else:
        levels = _of_uncensored_outcome(model, observed, quantiles)
    distribution = model.described(levels.residuals, levels.terms, n_functions)
    if response.survival:
        distribution = _with_least_dispersion(distribution)
    return distribution._replace(levels=_allowances(model, levels, distribution))


def _of_uncensored_outcome(
    model: NullModel, observed: Observed, quantiles: list[NullQuantile]
) -> _Levels:
    response = model.response
    in_atom = Ties.of(observed.y, response.event).in_atom
    values = []
    sensitivities = []
    atoms = []
    for quantile in quantiles:
        own = indicator_residuals(quantile, observed, response)
        values.append(own.values)
        sensitivities.append(own.sensitivity)
        rows = np.flatnonzero(in_atom & rows_on_fit(quantile, observed))
        atoms.append(Atom(rows, response.case_weights[rows], fractions=own.values[rows]))

    residuals, terms = model.scored_residuals(np.vstack([*values, model.overall_residuals()]))
    return _Levels(residuals, terms, np.array(sensitivities), atoms)


def _of_survival_time(
    model: NullModel, observed: Observed, quantiles: list[NullQuantile]
) -> _Levels:
    risk = relative_risks(model.predictor)
    martingales = LevelMartingales(model.response, observed, model.sets, risk)
    by_level = [martingales.residuals(quantile) for quantile in quantiles]
    usual_weights = [martingales.usual_weights(quantile) for quantile in quantiles]

    # The risk sets know one weight for all their rows. Each row's own then takes its place.
    time_weights = np.vstack([*usual_weights, np.ones(len(model.sets.times))])
    residuals, terms = model.martingale_residuals(time_weights, [own for own, _ in by_level])
    sensitivities = np.array([sensitivity for _, sensitivity in by_level])
    return _Levels(residuals, terms, sensitivities, atoms=[NO_ATOM] * len(quantiles))


def _with_least_dispersion(distribution: NullDistribution) -> NullDistribution:
    """Keep the residuals' scatter from scaling a level's variance far below the model's.

    A few rows with large weights may hold most of the model's variance. If their residuals happen
    to be small, or the covariates fit them, that says nothing of the other rows.
    """
    totals = distribution.own_totals(None)
    least = LEAST_DISPERSION * divide_or_zero(totals.variances, totals.squares)
    least[:, -1] = 0.0  # the overall trend has no such weights
    least *= 1 - distribution.outcome_dependence  # the model's variance is then itself too large
    return distribution._replace(inflation=np.maximum(distribution.inflation, least))


def _allowances(model: NullModel, levels: _Levels, distribution: NullDistribution) -> LevelTerms:
    """Work out the loadings of `level_terms.py`, for the constant and the covariates as lines."""
    response = model.response
    case_weights = response.case_weights
    columns = np.vstack([np.ones(len(response)), model.covariates.basis()])
    weighted = distribution.residuals.values[0, :-1]

    loadings = []
    for residuals, sensitivity in zip(weighted, levels.sensitivities, strict=True):
        terms = sum_by_group(columns * residuals, response.cluster_numbers, response.n_clusters)
        errors = np.linalg.norm(terms, axis=1) / response.n_subjects
        unexplained = model.orthogonalised(columns * sensitivity)
        loadings.append(unexplained * case_weights * errors[:, None])

    squares = np.square(loadings).sum(axis=(1, 2))
    variances = distribution.residuals.variances[0, :-1].sum(axis=1)
    return LevelTerms(np.array(loadings), divide_or_zero(squares, variances), tuple(levels.atoms))
