"""The effects of the top features: as seen and as expected, or the exposure's in each group."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import ScreenError, listing
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.effects import Splitter
from qascreen.inference.estimates.second_look import UNCORRECTED, Look, second_look
from qascreen.inference.estimates.shrinkage import trust_in
from qascreen.inference.estimates.slopes import HAZARD, Scale, within
from qascreen.inference.estimates.table import estimates_table, trends_of
from qascreen.present.plots.drawing import (
    BLUE,
    GREY,
    PLAIN,
    effect_axis,
    legend_above,
    one_panel,
    short,
)
from qascreen.present.printing import p_text
from qascreen.run.store import ColumnStore

SHOWN, SHOWN_BY_GROUP = 15, 5


def plot_forest(
    store: ColumnStore, ax: Any, features: Ints | None, tau: Any, **options: Any
) -> Axes:
    """Draw a row for each feature, with its figures at the right. `options` are a `Look`'s."""
    screening, scale = store.screening, Scale.of(store.screening.response)
    if tau is not None:
        raise ScreenError("kind='forest' is of all levels, so it would ignore tau. Leave it out.")
    if features is None:
        grouped = screening.response.arm is not None or "by" in options
        features = screening.kept()[: SHOWN_BY_GROUP if grouped else SHOWN]
    if not len(features):
        raise ScreenError("The screen kept no features to draw. Name some, with features=.")
    if (look := Look(**options)).asked:
        return _plot_second_look(store, ax, features, look)
    if screening.response.arm is not None and _strata_fix_the_exposure(screening.response):
        # Its own effect cannot be told from theirs, but the feature's change in it can.
        return _plot_second_look(store, ax, features, look)
    if screening.response.arm is not None:
        return _plot_by_group(store, ax, features, scale)

    trends_of(screening, "kind='forest'")
    table = estimates_table(store, features)
    seen, expected = (table[scale.names(prefix)].to_numpy().T for prefix in ("", "expected"))
    usual = table["unit"].mode()[0]
    names = [
        short(name)
        + (f" ({short(unit, 24)})" if unit not in ("", usual) else "")
        + (" †" if note else "")
        for name, unit, note in table[["feature", "unit", "note"]].to_numpy()
    ]
    ax, corrected = (
        _frame(ax, names, scale, np.hstack([seen, expected])),
        trust_in(len(screening.scored)),
    )
    if corrected:
        _draw(ax, seen, -0.17, color=GREY, markerfacecolor="white", label="estimated")
        _draw(ax, expected, 0.17, color=BLUE, label="corrected for selection")
        pairs = zip(_texts(seen), expected[0], strict=True)
        _write(
            ax,
            [text + f"; {value:.2f}" * bool(value == value) for text, value in pairs],
            "estimate (95% CI); corrected",
        )
        legend_above(ax)
    else:
        _draw(ax, seen, 0.0, color=BLUE)
        _write(ax, _texts(seen), "estimate (95% CI)")
    caution = "\n† read its note in estimates() first" * bool((table["note"] != "").any())
    ax.set_xlabel(f"{scale.described(screening.response)} {usual}{caution}", **PLAIN)
    return ax


def _strata_fix_the_exposure(response: Response) -> bool:
    return (
        len(np.unique(response.stratum_numbers + 1j * response.arms))
        == response.stratum_numbers.max() + 1
    )


def _plot_second_look(store: ColumnStore, ax: Any, features: Ints, look: Look) -> Axes:
    response, table = store.screening.response, second_look(store, features, look)
    scale, usual = Scale.of(response), table["unit"].mode()[0]
    seen, groups = table[scale.names()].to_numpy().T, len(table) // len(features)
    names = [
        short(name) + (f" ({short(unit, 24)})" if unit not in ("", usual) else "")
        for name, unit in table[["feature", "unit"]].to_numpy()[::groups]
    ]
    texts = _texts(seen, "no estimate")
    if look.by is not None:  # a heading goes above each feature's subgroups
        counted = "events" if scale.is_ratio else "n"
        labels = [f"{short(g, 22)} ({n:,})" for g, n in table[["subgroup", counted]].to_numpy()]
        heads, tests = np.arange(0, len(table), groups), table["heterogeneity_p_value"][::groups]
        names = np.insert(np.array(labels, object), heads, names).tolist()
        differ = [f"heterogeneity p {p_text(p, '= ')}" * (p == p) for p in tests]
        texts = np.insert(np.array(texts, object), heads, differ).tolist()
        seen = np.insert(seen, heads, np.nan, axis=1)
    ax = _frame(ax, names, scale, seen, 0.3 if look.by is None else 0.22)
    _draw(ax, seen, 0.0, color=BLUE)
    _write(ax, texts, "estimate (95% CI)")
    effect = scale.words if scale.is_ratio or look.raw else "shift in the normal score"
    if response.arm is not None:
        change = "factor on" if scale.is_ratio else "change in"
        effect = f"{change} the {scale.words} of {response.arm_name},"
    said = [f"after time {look.start:g}"] if look.start is not None else []
    if look.by is not None:
        name = look.by if isinstance(look.by, str) else getattr(look.by, "name", None) or "subgroup"
        said.append(f"by {short(name)} ({counted} in brackets)")
        _embolden(ax, groups + 1)
    ax.set_xlabel(f"{effect} {usual}\n{'; '.join([*said, UNCORRECTED])}", **PLAIN)
    return ax


def _plot_by_group(store: ColumnStore, ax: Any, features: Ints, scale: Scale) -> Axes:
    splitter, screening = Splitter(store, "thirds", None), store.screening
    response, names, intervals = screening.response, [], []
    several = len(response.exposure_columns) > 1
    for each in splitter.comparisons(features):
        label, (first, *others) = f"{short(each.feature, 18)}: {each.within}", each.groups
        if scale == HAZARD:
            intervals += [*splitter.ratios(splitter.fit(each), len(each.groups))[1:]]
        for group in others:
            names.append(f"{label}, {group.label}" if several else label)
            if scale != HAZARD:
                treated = np.isin(np.arange(len(response)), group.rows)
                rows = treated | np.isin(np.arange(len(response)), first.rows)
                pair = replace(response, arm=1.0 * treated) if several else response
                own = within(
                    rows[None], Adjustment.of(screening).on(pair, screening.given_block), scale
                )
                intervals.append(scale.shown(own.interval[:, 0]))
    seen = np.reshape(intervals, (-1, 3)).T
    ax = _frame(ax, names, scale, seen)
    _draw(ax, seen, 0.0, color=BLUE)
    _write(ax, _texts(seen), "estimate (95% CI)")
    arms, effect = response.arm_levels, scale.words
    against = f"{'each arm' if several else arms[-1]} vs {arms[0]}" if arms else "per unit"
    ax.set_xlabel(f"{effect} of {response.arm_name}, {against}", **PLAIN)
    return ax


def plot_cohorts(
    ax: Any, table: pd.DataFrame, parts: pd.DataFrame, scale: Scale, model: str
) -> Axes:
    """Draw each feature's effect in each cohort or group, over a diamond for the pooled one."""
    whole, count = table[scale.names()].to_numpy().T, len(parts) // max(len(table), 1)
    if np.isnan(whole).all():
        raise ScreenError(
            f"There is no pooled {scale.words} to draw for {listing(table['feature'])}: "
            f"{table['note'].iloc[0] if len(table) else 'no feature was named'}."
        )
    own, step = parts[scale.names()].to_numpy().T.reshape(3, len(table), count), count + 2
    rows = np.concatenate([whole[..., None] * np.nan, own, whole[..., None]], axis=2).reshape(3, -1)
    pairs = zip(parts.iloc[:, 1], parts["weight"], strict=True)
    labels = np.reshape([f"{short(name)} ({weight:.0f}%)" for name, weight in pairs], (-1, count))
    names = [
        each
        for (feature, spread), cohorts in zip(
            table[["feature", "i_squared"]].values, labels, strict=True
        )
        for each in (
            short(feature),
            *cohorts,
            "pooled" + f", I² = {spread:.0f}%" * (spread == spread),
        )
    ]
    ax, place = _frame(ax, names, scale, rows, 0.22), np.arange(len(names)) % step
    _draw(ax, np.where(place < step - 1, rows, np.nan), 0.0, color=GREY)
    for row, (value, lower, upper) in zip(np.flatnonzero(place == step - 1), whole.T, strict=True):
        ax.fill([lower, value, upper, value], [row, row - 0.35, row, row + 0.35], color=BLUE)
    _embolden(ax, step)
    texts = _texts(rows)
    texts[::step] = [short(unit, 26) for unit in table["unit"]]
    _write(ax, texts, "estimate (95% CI)")
    ax.set_xlabel(f"{scale.words}, pooled with {model} effects (weights in brackets)")
    return ax


def _frame(ax: Any, names: list[str], scale: Scale, values: Floats, height: float = 0.3) -> Axes:
    ax = one_panel(ax, (7.0, 1.3 + height * len(names)))
    ax.axvline(1.0 if scale.is_ratio else 0.0, color="0.3", linewidth=0.8)
    ax.set_yticks(range(len(names)), names, fontsize="small", **PLAIN)
    ax.set_ylim(len(names) - 0.4, -0.6)
    effect_axis(ax, "x", values, scale.is_ratio)
    return ax


def _draw(ax: Axes, interval: Floats, shift: float, **style: Any) -> None:
    rows = np.arange(interval.shape[1]) + shift
    ax.hlines(rows, interval[1], interval[2], color=style["color"], linewidth=1.3)
    ax.plot(interval[0], rows, "o", markersize=5, **style)


def _embolden(ax: Axes, step: int) -> None:
    for label in ax.get_yticklabels()[::step]:
        label.set_fontweight("bold")
    ax.tick_params(axis="y", length=0)


def _texts(interval: Floats, blank: str = "no estimate") -> list[str]:
    return [
        f"{value:.2f} ({lower:.2f} to {upper:.2f})" if np.isfinite(upper) else blank
        for value, lower, upper in interval.T
    ]


def _write(ax: Axes, texts: list[str], heading: str) -> None:
    style: dict[str, Any] = {
        "transform": ax.get_yaxis_transform(),
        "fontsize": "small",
        "va": "center",
    }
    ax.text(1.03, -1.0, heading, fontweight="bold", **style)
    for row, text in enumerate(texts):
        ax.text(1.03, row, text, **style)
