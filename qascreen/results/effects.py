"""How far each feature moves the response, group by group."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .. import checks
from ..arrays import Floats, Ints
from ..censoring.follow_up import ROUND_LEVELS
from ..fitters.comparison.cox import linear_terms
from ..outcome.risk_sets import RiskSets, risk_sets
from ..solvers.cox.model import covariance, fit_cox
from .groups import Group, split_features
from .store import ColumnStore

COLUMNS = ["feature", "group", "n", "events", "tau", "quantile", "lower", "upper"]
COLUMNS += ["hazard_ratio", "hr_lower", "hr_upper"]
FEWEST_EVENTS = 3  # for a group to have a say in the default level


def effects(store: ColumnStore, positions: Ints, tau: Any) -> pd.DataFrame:
    """Give a row for each feature, level and group."""
    screening = store.screening
    response, groups = screening.response, split_features(store, positions)
    taus = screening.fitter.taus if tau is None else checks.levels(tau)
    taus = taus or (_shared_level([group for each in groups for group in each]),)
    sets = risk_sets(response)
    given: Floats = np.empty((0, len(response)))
    if screening.given_block is not None:
        given = linear_terms(screening.given_block)
    rows = []
    for name, own in zip(screening.names(positions), groups, strict=True):
        ratios = (
            _hazard_ratios(own, given, sets)
            if response.survival
            else np.full((len(own), 3), np.nan)
        )
        rows += [
            (name, group.label, len(group.rows), int(group.response.event.sum()), level,
             *group.curve.quantile(level), *ratio)
            for level in taus
            for group, ratio in zip(own, ratios, strict=True)
        ]  # fmt: skip
    return pd.DataFrame(rows, columns=COLUMNS)


def _shared_level(groups: list[Group]) -> float:
    """Find the highest round level, up to the median, that the groups' curves reach."""
    telling = [group for group in groups if group.response.event.sum() >= FEWEST_EVENTS]
    reach = min([0.5, *(group.curve.estimate[-1] for group in telling)])
    return next((tau for tau in ROUND_LEVELS if tau <= reach), float(f"{reach / 2:.1g}"))


def _hazard_ratios(groups: list[Group], given: Floats, sets: RiskSets) -> Floats:
    """Give each group's ratio to the first, with its 95% interval."""
    member = np.zeros((len(groups), given.shape[1]))
    for row, group in zip(member, groups, strict=True):
        row[group.rows] = 1.0
    design, sets = np.vstack([member[1:], given]), sets.only(member.sum(axis=0) > 0)
    fit, k = fit_cox(design, sets), len(groups) - 1
    error = np.sqrt(np.maximum(np.diag(covariance(fit, design, sets))[:k], 0.0))
    # A group with no events has a ratio of 0, and no interval. Nor has one that strata hide.
    runaway = fit.runaway[:k]
    beta = np.where(
        runaway,
        np.copysign(np.inf, fit.drift[:k]),
        np.where(error > 0, fit.coefficients[:k], np.nan),
    )
    margin = np.where(runaway, np.nan, ndtri(0.975) * error)
    with np.errstate(over="ignore"):
        return np.vstack([[1.0, np.nan, np.nan], np.exp([beta, beta - margin, beta + margin]).T])
