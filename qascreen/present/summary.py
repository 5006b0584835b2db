"""What the summary of a screen says."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from qascreen.core.arrays import Ints
from qascreen.errors import ScreenError, counted, listing, numbers
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.curves import Curves, direction
from qascreen.inference.estimates.shrinkage import trust_in
from qascreen.inference.estimates.slopes import Scale, SlopeModel
from qascreen.inference.estimates.table import estimate, evident, resting_on, subjects_behind
from qascreen.inference.estimates.units import NORMAL_SCORE, units_of
from qascreen.inference.pooling.coding import FEWEST_SUBJECTS
from qascreen.present.printing import Summary, formatted, response_facts
from qascreen.run.record import USUAL_FDR, Screening
from qascreen.run.store import ColumnStore

FALSE_DISCOVERY = USUAL_FDR
MEANINGS = {
    "hump": "middling values go with {better}.",
    "U": "both extremes go with {better}.",
    "wave": "the effect turns twice along the feature.",
    "early": "the feature acts on the first events.",
    "late": "the feature acts on the last events.",
    "lower": "the feature moves the lower tail of the outcome.",
    "upper": "the feature moves the upper tail of the outcome.",
    "spread": "the outcome fans out; for a survival time, the hazards cross.",
    "levels": "the levels of a factor differ. They have no trend, and so no z.",
}
Q_VALUE = "q_value: the least false discovery rate of a list that holds the feature."
ADVICE = (
    "tau=0.5 ranks by the median alone, and gives no p-values. Unless your question is about the "
    'median, tau="all" serves better: it tests every quantile, and gives q-values.'
)


def finding(count: int, tested: int, noun: str, relation: str, fdr: float, best: str) -> str:
    """Answer the question of a screen in a sentence, and name what ranks first."""
    rate = f"at a {100 * fdr:g}% false discovery rate"
    if not count:
        return f"None of the {counted(tested, noun)} is {relation}, {rate}."
    found = (
        f"{count:,} of {counted(tested, noun)} {'is' if count == 1 else 'are'} {relation}, {rate}"
    )
    return f"{found}: {best}." if count == 1 else f"{found}. The strongest is {best}."


def relation_to(survival: bool, name: str, exposure: str = "") -> str:
    """Say what a discovery is."""
    outcome = "survival" if survival else name
    return (
        f"linked to the effect of {exposure} on {outcome}"
        if exposure
        else f"associated with {outcome}"
    )


def pattern_notes(patterns: Iterable[str], survival: bool, interaction: bool) -> list[str]:
    """Explain z, and the patterns that are shown."""
    better, shown = "a longer life" if survival else "a larger response", set(patterns)
    better = f"a greater effect of the exposure towards {better}" if interaction else better
    sign = " (the opposite of coxph's sign)" * (survival and not interaction)
    words = {
        "rising": "higher values go with {better}.",
        "falling": "lower values go with {better}.",
    }
    notes = [f"z: the trend. Above 0, higher values go with {better}{sign}."]
    notes += [
        f"{k}: {v.format(better=better)}" for k, v in (words | MEANINGS).items() if k in shown
    ]
    return notes + ["pattern: shown only for discoveries, since noise has a shape too."] * (
        "" in shown
    )


def summarise(store: ColumnStore, top: int, shareable: bool = False) -> Summary:
    """Describe a screen and list its top features. A `shareable` one names no rare value."""
    screening, method = store.screening, store.description
    order, kept, tests = screening.order()[:top], screening.kept(), screening.tests()
    response, table = screening.response, pd.DataFrame({"rank": np.arange(1, len(order) + 1)})
    table["feature"] = [str(name) for name in screening.catalogue.names[order]]
    if len(screening.levels) > 1 and tests is None:
        notes = [
            "Under each level is the feature's rank there.",
            "kept at: the levels that keep it.",
        ]
        _add_levels(table, screening, order)
    else:
        table, notes = table.assign(**method.headline(order)), method.meaning.splitlines()
        if "pattern" in table and tests is not None:
            table["pattern"] = evident(
                table["pattern"], tests[1][order], screening.false_discovery_rate
            )
        if "z" in table and "pattern" not in table and tests is not None:
            signs = np.select([table["z"] > 0, table["z"] < 0], ["rising", "falling"], "")
            table["direction"] = evident(signs, tests[1][order], screening.false_discovery_rate)
        if "z" in table:
            notes += pattern_notes(
                table.get("pattern", [*filter(None, table.get("direction", ()))]),
                response.survival,
                response.arm is not None,
            )
        else:
            notes += _add_directions(table, store, order)
    headings = dict(method.headings) | _add_sizes(table, notes, store, order, shareable)
    if tests is not None:
        table["p_value"], table["q_value"] = tests[0][order], tests[1][order]
        notes.append(Q_VALUE)
    if (screening.subjects[order] < response.n_subjects).any():
        table["n"] = screening.subjects[order]
    if not np.isin(order, kept).all():
        table["kept"] = np.where(np.isin(order, kept), "yes", "no")
    table = table.dropna(axis=1, how="all") if len(table) else table
    tested = tests is not None and not np.isnan(tests[1]).all()
    passing = len(screening.kept(fdr=screening.false_discovery_rate)) if tested else None
    title, facts = screening.method.title + method.variant, [*_facts(store, len(kept), passing)]
    return Summary(title, facts, table, "\n".join(notes), _answer(screening, passing), headings)


def _answer(screening: Screening, passing: int | None) -> str:
    response, count, taus = screening.response, len(screening.scored), screening.taus
    first = [*map(str, screening.names(screening.order()[:3]))]
    if passing is None:
        where = f" at tau = {numbers(taus)}" if taus else ""
        ranked = f"{first[0]} ranks first of {counted(count, 'feature')}{where}"
        after = f", followed by {' and '.join(first[1:])}" * (count > 1)
        return f"{ranked}{after}. This is a ranking with no p-values, so the top may be noise."
    survival = response.survival and response.competing is None
    outcome = "the event's incidence" if response.survival else response.label
    relation = relation_to(survival, outcome, response.arm_name)
    relation += " beyond the covariates" * bool(len(screening.given))
    return finding(passing, count, "feature", relation, screening.false_discovery_rate, first[0])


def _facts(store: ColumnStore, kept: int, passing: int | None) -> Iterable[tuple[str, str]]:
    screening = store.screening
    options, method, names = screening.options, store.description, screening.catalogue.names
    changed = {k: v for k, v in options.changed().items() if k not in ("n_jobs", "progress")}
    arguments = [str(screening.call), *(f"{name}={value!r}" for name, value in changed.items())]
    function = "screen_matrix" if screening.call.formula is None else "screen"
    yield "Call", f"{screening.method.function or function}({', '.join(arguments)})"
    yield from response_facts(screening.response)
    if len(screening.given):
        how = f" ({options.adjust} fit)" if "adjust" in screening.method.options else ""
        yield "Covariates", listing(names[screening.given], most=10) + how
    yield "Features", f"p = {len(screening.scored):,} scored"
    if screening.skipped:
        yield "Skipped", f"{len(screening.skipped):,} ({screening.describe_skipped()})"
    if passing is not None:
        fdr = screening.false_discovery_rate
        rate = f"at a {100 * fdr:g}% false discovery rate"
        yield "Discoveries", f"{passing:,} {rate}, listed by predict_set(fdr={fdr:g})"
    rule = "top n / log n" if options.size is None else f"size {options.size}"
    rule = rule if options.threshold is None else f"utility >= {options.threshold:g}"
    rule = rule if options.fdr is None else f"q_value <= {options.fdr:g}"
    whatever = ", whatever their p-values" * (passing is not None and options.fdr is None)
    yield "Kept set", f"{kept:,} kept ({rule}){whatever}, listed by predict_set()"
    yield from method.facts()
    if screening.scores.fallbacks.any():
        yield "Solved by HiGHS", counted(int(screening.scores.fallbacks.sum()), "fit")
    if screening.scores.unsettled.any():
        yield method.unsettled_label, listing(names[screening.scores.unsettled])
    if not ({"tau", "method", "utility"} & set(changed) or screening.method.function):
        yield "Advice", ADVICE
    for notice in screening.notices:
        yield "Notice", notice


def _add_sizes(
    table: pd.DataFrame, notes: list[str], store: ColumnStore, features: Ints, shareable: bool
) -> dict[str, str]:
    """Add each feature's effect and its footnotes, where the method can tell. Return headings."""
    screening, response = store.screening, store.screening.response
    scale = Scale.of(response)
    try:
        found = estimate(store, features, SlopeModel(Adjustment.of(screening), scale))
    except ScreenError:  # the method has no z, or the data is not at hand
        return {}
    (table["seen"], *limits), block = scale.shown(found.seen.interval), store.block(features)
    table["95% CI"] = [
        f"{a:#.3g} to {b:#.3g}" if b == b else "" for a, b in zip(*limits, strict=True)
    ]
    units = [unit.label for unit in units_of(screening, features, block)]
    for f in range(len(units) * shareable):
        rarest = response.count_subjects(
            block.x[f] == np.c_[[np.nanmin(block.x[f]), np.nanmax(block.x[f])]]
        ).min()
        units[f] = (
            "higher vs lower" if " vs " in units[f] and rarest < FEWEST_SUBJECTS else units[f]
        )
    heading, size = (
        scale.short.upper() if scale.is_ratio else scale.short,
        scale.described(response),
    )
    notes.append(
        f"{heading}: the {size}, {'in the unit shown' if len(set(units)) != 1 else units[0]}."
    )
    if any(unit.startswith(NORMAL_SCORE) for unit in units):
        notes.append(
            'normal score: the rank on a normal scale. estimates(scale="raw") is per plain SD.'
        )
    if trust_in(len(screening.scored)):
        table["expected"] = scale.shown(found.expected[0])
        notes.append(
            f"corrected: the {heading} corrected for selection, to expect in new subjects."
        )
    if len(set(units)) > 1:
        table["unit"] = units
    resting = np.fmin(
        found.subjects, subjects_behind(block.x, response) if "hazard_ratio" in table else np.nan
    )
    pairs = zip(table["feature"], resting, strict=True)
    notes += [f"The {heading} of {name} {resting_on(count)}." for name, count in pairs if count > 0]
    return {"seen": heading, "expected": "corrected"}


def _add_directions(table: pd.DataFrame, store: ColumnStore, features: Ints) -> list[str]:
    """Say which way each fitted curve runs, and explain the words."""
    screening = store.screening
    with suppress(ScreenError):  # the method has no curves, or the data is not at hand
        fits = zip(
            Curves(store).each(features), screening.catalogue.categorical(features), strict=True
        )
        table["direction"] = [direction(x, curves[0], flag) for (x, curves), flag in fits]
        shifts = np.sqrt(screening.scores.norm[features, 0])
        table["shift"] = [f"±{formatted(shift)}" for shift in shifts]
        outcome = "a longer life" if screening.response.survival else "a larger response"
        return [
            f"direction: of the fitted curve. 'rising' means that higher values go with {outcome}.",
            "shift: how far the quantile typically moves, in the response's units.",
        ]
    return []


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
