"""What the summary of a screen says."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import ScreenError, counted, listing, numbers
from ..estimators.adjustment import Adjustment
from ..estimators.curves import Curves, direction
from ..estimators.estimates import estimate
from ..estimators.slopes import Scale, SlopeModel
from ..estimators.units import units_of
from ..fitters.score import ScoreFitter
from ..score import describe_weights
from ..screening.record import Screening, describe_skipped
from ..screening.store import ColumnStore
from .descriptions import describe
from .report import Summary, formatted, response_facts

FALSE_DISCOVERY = 0.1
MEANINGS = {
    "hump": "middling values do",
    "U": "both extremes do",
    "wave": "the effect turns twice",
    "early": "it acts on the first events",
    "late": "it acts on the last events",
    "lower": "it moves the lower tail",
    "upper": "it moves the upper tail",
    "spread": "the outcome fans out, so an effect on the hazard reverses with time",
}


def summarise(store: ColumnStore, top: int) -> Summary:
    """Describe a screen and list its top features."""
    screening, method = store.screening, describe(store)
    order, kept, tests = screening.order()[:top], screening.kept(), screening.tests()
    table = pd.DataFrame({"rank": np.arange(1, len(order) + 1)})
    table["feature"] = [str(name) for name in screening.catalogue.names[order]]
    if len(screening.levels) > 1 and tests is None:
        note = "Under each level: the feature's rank there. 'kept at': the levels that keep it."
        _add_levels(table, screening, order)
    else:
        table = table.assign(**method.headline(order))
        note = " ".join(filter(None, [method.meaning, _add_directions(table, store, order)]))
    note += _add_sizes(table, store, order)
    if tests is not None:
        table["p_value"], table["q_value"] = tests[0][order], tests[1][order]
        note += " q_value is the least false discovery rate of a list that holds the feature."
    if (screening.subjects[order] < screening.response.n_subjects).any():
        table["n"] = screening.subjects[order]
    if not np.isin(order, kept).all():
        table["kept"] = np.where(np.isin(order, kept), "yes", "no")
    table = table.dropna(axis=1, how="all") if len(table) else table
    facts = list(_facts(store, len(kept), tests))
    return Summary(screening.method.title + method.variant, facts, table, note)


def _facts(
    store: ColumnStore, kept: int, tests: tuple[Floats, Floats] | None
) -> Iterable[tuple[str, str]]:
    screening = store.screening
    options, method, names = screening.options, describe(store), screening.catalogue.names
    changed = {k: v for k, v in options.changed().items() if k not in ("n_jobs", "progress")}
    arguments = [screening.description, *(f"{name}={value!r}" for name, value in changed.items())]
    function = "screen_matrix" if screening.description.startswith("X, y") else "screen"
    yield "Call", f"{method.call or function}({', '.join(arguments)})"
    yield from response_facts(screening.response)
    rule = "top n / log n" if options.size is None else f"size {options.size}"
    rule = rule if options.threshold is None else f"utility >= {options.threshold:g}"
    rule = rule if options.fdr is None else f"q_value <= {options.fdr:g}"
    yield "Features", f"p = {len(screening.scored):,} scored, {kept:,} kept ({rule})"
    if tests is not None and not np.isnan(tests[1]).all():
        passing = int(np.count_nonzero(tests[1] <= FALSE_DISCOVERY))
        yield "Discoveries", f"{passing:,} at a {FALSE_DISCOVERY:.0%} false discovery rate"
        if passing and isinstance(fitter := screening.fitter, ScoreFitter) and not fitter.taus:
            weights = screening.discoveries().shares(fitter.contrasts)
            lesson = describe_weights(fitter.contrasts, weights, screening.response.survival)
            yield "Signal", screening.stored_lesson or lesson
    if screening.skipped:
        yield "Skipped", f"{len(screening.skipped):,} ({describe_skipped(screening)})"
    if len(screening.given):
        how = f" ({options.adjust} fit)" if "adjust" in screening.method.options else ""
        yield "Given", listing(names[screening.given], most=10) + how
    if screening.taken or method.call:
        yield "Taken in", listing(names[list(screening.taken)], most=10) or "nothing"
    yield from method.facts()
    if screening.scores.fallbacks.any():
        yield "Solved by HiGHS", counted(int(screening.scores.fallbacks.sum()), "fit")
    if screening.scores.unsettled.any():
        yield method.unsettled_label, listing(names[screening.scores.unsettled])
    for notice in screening.notices:
        yield "Notice", notice


def _add_sizes(table: pd.DataFrame, store: ColumnStore, features: Ints) -> str:
    """Give each feature's effect as seen and as expected, where the method can tell."""
    screening, scale = store.screening, Scale.of(store.screening.response)
    try:
        found = estimate(store, features, SlopeModel(Adjustment.of(store.screening), scale))
    except ScreenError:  # the method has no z, or the data is not at hand
        return ""
    table["seen"], table["expected"] = scale.shown(found.seen.value), scale.shown(found.expected[0])
    size = scale.words
    units = [unit.label for unit in units_of(screening, features, store.block(features))]
    if screening.response.arm is not None:
        size = f"{'factor on' if scale.is_ratio else 'change in'} the exposure's {size}"
    if len(set(units)) > 1:
        table["unit"] = units
    size += f" {units[0]}" if len(set(units)) == 1 else ""
    return f" seen is the {size}, and expected what new patients should show: see estimates()."


def _add_directions(table: pd.DataFrame, store: ColumnStore, features: Ints) -> str:
    """Say which way each feature acts, where the method can tell, and explain the words."""
    screening = store.screening
    outcome = "a longer life" if screening.response.survival else "a larger response"
    note = f"'rising': higher values go with {outcome}."
    if screening.response.arm is not None:
        note = f"'rising': at higher values, the exposure does more for {outcome}."
    if "pattern" in table:
        return note + "".join(
            f" {word!r}: {MEANINGS[word]}." for word in MEANINGS if word in set(table["pattern"])
        )
    if "z" in table:
        words = np.select([table["z"] > 0, table["z"] < 0], ["rising", "falling"], "")
        table["direction"] = words if any(words) else np.nan
        return note
    with suppress(ScreenError):  # the method has no curves, or the data is not at hand
        fits = zip(
            Curves(store).each(features), screening.catalogue.categorical(features), strict=True
        )
        table["direction"] = [direction(x, curves[0], flag) for (x, curves), flag in fits]
        shifts = np.sqrt(screening.scores.norm[features, 0])
        table["shift"] = [f"±{formatted(shift)}" for shift in shifts]
        return f"{note} shift is how far the quantile typically moves, in the response's units."
    return ""


def _add_levels(table: pd.DataFrame, screening: Screening, features: Ints) -> None:
    taus = np.array(screening.options.tau)
    table["combined"] = screening.merit()[np.searchsorted(screening.scored, features)]
    kept = np.zeros((len(features), len(taus)), bool)
    for level, tau in enumerate(taus):
        table[f"{tau:g}"] = screening.ranks(level)[features]
        kept[:, level] = np.isin(features, screening.kept(level=level))
    table["kept at"] = [_pattern(taus, row) for row in kept]


def _pattern(taus: np.ndarray, kept: np.ndarray) -> str:
    """Put in words the levels at which a feature is kept."""
    if kept.all() or not kept.any():
        return "every level" if kept.all() else "no single level"
    at, not_at = taus[kept], taus[~kept]
    lower, upper = at < min(not_at.min(), 0.5), at > max(not_at.max(), 0.5)
    if not (lower | upper).all():
        return numbers(np.sort(at))
    return "lower tail only" if lower.all() else "upper tail only" if upper.all() else "tails only"
