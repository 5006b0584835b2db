"""The table of every feature's scores, and that of the contrasts behind them."""

from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Ints, take_from_record
from qascreen.errors import ScreenError
from qascreen.methods.descriptions import describe
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import Contrasts, two_sided
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore


def score_table(store: ColumnStore) -> pd.DataFrame:
    """Give a row for each scored feature and level, best first within a level."""
    screening, method, tables = store.screening, describe(store), []
    fitter, scores = screening.fitter, screening.scores
    for level in screening.levels:
        order, tests = screening.order(level), screening.tests(level)
        columns: dict[str, Any] = {
            "feature": screening.names(order),
            "tau": fitter.taus[level] if fitter.taus else np.nan,
            "utility": scores.utility[order, level],
            "rank": np.arange(1, len(order) + 1),
            "selected": np.isin(order, screening.kept(level=level), kind="table"),
            "norm": scores.norm[order, level],
            "r1": scores.r1[order, level],
            "loss": scores.loss[order, level],
            "n": screening.subjects[order],
            **method.columns(order, level),
        }
        if tests is not None:
            columns |= {"p_value": tests[0][order], "q_value": tests[1][order]}
        if "hazard_ratio" in columns:
            columns["unit"] = _recorded_units(screening, order)
        if screening.by_score_test:
            columns["p_weighted"] = screening.discoveries(level).p_weighted[order]
        tables.append(pd.DataFrame({name: columns[name] for name in method.layout or columns}))
    return pd.concat(tables, ignore_index=True) if tables[1:] else tables[0]


def _recorded_units(screening: Screening, features: Ints) -> list[str]:
    """Say what a Cox screen's own ratios are for."""
    levels = screening.catalogue.levels
    named = {at: f"{own[1]} vs {own[0]}" if len(own) == 2 else "" for at, own in levels.items()}
    return [named.get(at, "per 1") for at in features.tolist()]


def contrast_table(screening: Screening, features: Ints) -> pd.DataFrame:
    """Give a row for each contrast that each of some features has, the log-rank score first."""
    fitter = screening.fitter
    if not isinstance(fitter, ScoreFitter):
        raise ScreenError(
            f"{screening.method.asked} tests no contrasts. "
            'Screen with tau="all" or utility="score".'
        )
    if screening.scores.tests.statistics is None:
        raise ScreenError("An older release made this result, and kept no contrasts. Screen again.")
    contrasts, own = fitter.contrasts, take_from_record(screening.scores.tests.statistics, features)
    fixed = learnt = contrasts.own_weights(own.z, own.raw_share)
    if fitter.taus:
        fixed = learnt = np.hstack([
            *(
                Contrasts.of(True, overall_only=True).own_weights(z, own.raw_share)
                for z in np.split(own.z[:, :-1], len(fitter.taus), axis=1)
            ),
            0 * fixed[:, -1:],
        ])  # fmt: skip
    elif screening.stored_lesson:
        learnt = fixed * np.nan
    else:
        learnt = screening.discoveries().weighed(own, contrasts).own_weights(own.z, own.raw_share)
    order = np.roll(np.arange(len(contrasts.weights)), 1 if fitter.taus else 0)
    rows, at = np.nonzero(~np.isnan(own.z[:, order]))
    cells = rows, order[at]
    shapes, time_weights = contrasts.labels(screening.response.survival, fitter.taus)
    levels = [len(screening.catalogue.levels.get(at, ())) > 2 for at in features.tolist()]
    return pd.DataFrame({
        "feature": screening.names(features[rows]),
        "shape": np.where(np.array(levels, bool)[rows], "levels", shapes[cells[1]]),
        "time_weight": time_weights[cells[1]],
        "score": own.score[cells].astype(float),
        "variance": own.variance[cells].astype(float),
        "z": own.z[cells].astype(float),
        "p_value": two_sided(own.z[cells]),
        "weight": fixed[cells],
        "learnt_weight": learnt[cells],
        "skewness": own.skewness[cells].astype(float),
        "df": own.df[cells].astype(int),
    })  # fmt: skip
