"""Test the list of some pooled cohorts in one more, from its summary alone."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from qascreen.core.arrays import Floats
from qascreen.core.response import usual_size
from qascreen.errors import ScreenError, counted, listing, warn
from qascreen.inference.estimates.shrinkage import Prior
from qascreen.inference.estimates.table import notes, shrunk
from qascreen.inference.pooling.cohort_summary import Question
from qascreen.inference.pooling.members import Members, added_up, contrasts_of
from qascreen.inference.pooling.ratios import gathered
from qascreen.inference.replication import Replicated
from qascreen.inputs.dataset import Extras
from qascreen.inputs.formula.scope import callers_scope
from qascreen.inputs.from_matrix import dataset_from_matrix
from qascreen.inputs.from_table import dataset_from_formula
from qascreen.inputs.tables.joined import open_table
from qascreen.methods.registry import checked_options, prepared, run_screen
from qascreen.methods.score.statistic import Contrasts, ScoreStatistics, strongest, two_sided
from qascreen.numerics.p_values import benjamini_hochberg, cauchy_mean
from qascreen.run.store import ColumnStore


def replicated_in(members: Members, names: pd.Index, cohort: Hashable) -> Replicated:
    """Pool all the other cohorts, and test their kept set in this one."""
    rest, new = {k: v for k, v in members.items() if k != cohort}, members[cohort]
    table, _, pooled = added_up(rest, names)
    kept = table[: usual_size(sum(member.summary.n for member in rest.values()))]
    kept = kept.assign(rank=np.arange(1, len(kept) + 1))
    present = new.places[kept.index] >= 0
    kept, absent, scale = kept[present], kept["feature"][~present].tolist(), new.summary.scale
    features, is_new = kept.index.to_numpy(), np.array([name == cohort for name in members])
    ratios, units = gathered(members, features)
    first, second, both = (
        ratios.of_cohorts(own).pooled(scale, False).slopes for own in (~is_new, is_new, slice(None))
    )
    prior, deviations = Prior.fitted(table["z"].to_numpy()), np.fmax.reduce(ratios.deviations)
    p_values = _one_sided(pooled, new.statistics, contrasts_of(members), kept)
    gap = np.abs(first.value - second.value) / np.hypot(first.error, second.error)
    columns = {
        "feature": kept["feature"].to_numpy(),
        "rank": kept["rank"].to_numpy(),
        **scale.columns(first.interval),
        f"expected_{scale.short}": scale.shown(shrunk(first, prior, deviations).expected[0]),
        **scale.columns(second.interval, "new"),
        "p_value": p_values,
        "q_value": benjamini_hochberg(p_values),
        **scale.columns(both.interval, "combined"),
        "difference_p_value": 2 * ndtr(-gap),
        "note": [
            note.replace(": see effects()", "") for note in notes(kept["pattern"], second, scale)
        ],
        "unit": units,
    }
    tested = p_values[p_values == p_values][None]
    whole = 10.0 ** -cauchy_mean(tested, 0 * tested + 1 / tested.size)[0] if tested.size else np.nan
    sizes = new.summary.n, new.summary.events
    return Replicated(pd.DataFrame(columns), float(whole), absent, None, scale, sizes)


def _one_sided(
    old: ScoreStatistics, new: ScoreStatistics, contrasts: Contrasts, kept: pd.DataFrame
) -> Floats:
    """Test each feature by the contrast that found it, in its direction; a factor by its levels."""
    features, trend, raw = kept.index.to_numpy(), contrasts.find("trend"), contrasts.find("raw")
    before, after, rows = old.z[features], new.z[features], np.arange(len(features))
    best = strongest(contrasts, before)
    best[kept["pattern"].isin(["rising", "falling"]).to_numpy() & (best != raw)] = trend
    best[np.isnan(after[rows, best])] = trend
    z = after[rows, best]
    return np.where(old.signed[features], ndtr(-np.sign(before[rows, best]) * z), two_sided(z))


def left_out_in_turn(members: Members, names: pd.Index) -> Replicated:
    """Do that for every cohort."""
    turns = {name: replicated_in(members, names, name) for name in members}
    table = pd.concat([own.table for own in turns.values()], ignore_index=True)
    table.insert(0, "left_out", [name for name, own in turns.items() for _ in own.table.index])
    p_values = pd.Series({name: own.p_value for name, own in turns.items()}, name="p_value")
    absent = [*dict.fromkeys(name for own in turns.values() for name in own.absent)]
    scale = next(iter(turns.values())).scale
    return Replicated(table, p_values.rename_axis("left_out"), absent, None, scale)


def screened_alike(
    members: Members, wanted: list[Any], newdata: Any, y: Any, design: dict[str, Any]
) -> ColumnStore:
    """Screen some features of new data, as the first cohort that tells its call was screened."""
    first = next((member for member in members.values() if member.summary.question), None)
    if first is None or (question := first.summary.question) is None:
        raise ScreenError(
            "An older release summarised these cohorts, and kept no formula. Screen the new cohort "
            'with tau="all", and pass that result.'
        )
    options = checked_options("all", given=question.given or None)
    extras = Extras.taken_from(design)
    for name in design:
        raise ScreenError(
            f"{name} is not known. New rows take strata, weights, cluster and interaction."
        )
    if question.formula and y is None:
        formula, extras = _formula(question, wanted, newdata, extras)
        dataset = dataset_from_formula(formula, newdata, callers_scope(), options.given, extras)
    else:
        x, covariates = newdata if isinstance(newdata, tuple) else (newdata, None)
        names = None
        if first.store is not None and not hasattr(x, "columns") and not hasattr(x, "var_names"):
            names = first.store.screening.catalogue.names[: x.shape[1]]
        dataset = dataset_from_matrix(x, y, names, options.given, covariates, extras)
    dataset = prepared(dataset, options)
    return ColumnStore(run_screen(dataset, options), {}, dataset.source)


def _formula(
    question: Question, wanted: list[Any], newdata: Any, extras: Extras
) -> tuple[str, Extras]:
    """Write the question again, for those of the wanted features that the new data has."""
    table, written = open_table(newdata, extras.layer), re.sub(r"\s", "", question.formula)
    columns = [name for name in wanted if table.find(name) is not None]
    computed = [
        str(name) for name in wanted if name not in columns and re.search(r"[(:]", str(name))
    ]
    terms = ["."] * bool(columns) + [each for each in computed if each.replace(" ", "") in written]
    if not terms:
        raise ScreenError(
            f"The new data has none of the {counted(len(wanted), 'kept feature')}, such as "
            f"{listing(wanted, 3)}. Give its columns the names that the cohorts used."
        )
    for part, own in question.design.items():
        if getattr(extras, part) is None and not own:
            raise ScreenError(f"The cohorts were screened with a vector for {part}=. Pass one too.")
        if getattr(extras, part) is None and part in ("strata", "cluster"):
            terms.append(f"{part}({', '.join(own)})")
        elif getattr(extras, part) is None:
            extras = extras._replace(**{part: own[0].strip("`")})
    return f"{question.outcome} ~ {' + '.join(terms)}", extras._replace(features=columns or None)


def warn_of_absent(found: Replicated) -> None:
    """Count the kept features that could not be tested."""
    if found.absent:
        warn(
            f"{len(found.absent):,} of the {len(found.absent) + len(found.table):,} kept features "
            f"are absent from the new data, and were not tested: {listing(found.absent)}."
        )
