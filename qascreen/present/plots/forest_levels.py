"""The forest plot of effects on quantiles: a row for each slope, subgroup and level."""

import numpy as np
from matplotlib.axes import Axes

from qascreen.inference.estimates.quantiles.process import (
    Process,
    by_term,
    effect_text,
    effect_words,
    usual_unit,
)
from qascreen.inference.estimates.second_look import UNCORRECTED, Look
from qascreen.present.plots.forest_rows import (
    FIGURES_HEADING,
    LONGEST_SUBGROUP,
    NOTED,
    Interval,
    Row,
    draw_open_intervals,
    frame_rows,
    name_with_unit,
    remarks_on_look,
    write_figures,
)
from qascreen.present.plots.panels import Panels
from qascreen.present.plots.style import BLUE, PLAIN, short
from qascreen.present.wording import interval_text, variation_text
from qascreen.run.record import Screening


def draw_levels(
    screening: Screening, ax: Panels | None, processes: list[Process], look: Look
) -> Axes:
    """Draw the effects, under a heading for each slope that has several rows."""
    first = processes[0]
    unit = usual_unit(processes)
    rows = []
    for subgroups in by_term(processes):
        name = name_with_unit(subgroups[0].feature, subgroups[0].unit, unit)
        rows += _rows_of_slope(name, subgroups)

    ax = frame_rows(ax, rows, first.scale)
    draw_open_intervals(ax, [row.interval for row in rows], BLUE, first.scale.is_ratio)
    is_corrected = any(not np.isnan(process.expected).all() for process in processes)
    write_figures(ax, rows, f"{FIGURES_HEADING}; corrected" if is_corrected else FIGURES_HEADING)

    effect = f"{effect_words(first.scale, screening.response)} {unit}".strip()
    if len(first.taus) == 1:
        effect += f", at tau = {first.taus[0]:g}"
    remarks = remarks_on_look(look)
    if not is_corrected:
        remarks.append(UNCORRECTED)
    lines = [effect, "; ".join(remarks)]
    if any(any(process.notes) for process in processes):
        lines.append(NOTED)
    ax.set_xlabel("\n".join(line for line in lines if line), **PLAIN)
    return ax


def _rows_of_slope(name: str, subgroups: list[Process]) -> list[Row]:
    first = subgroups[0]
    if len(subgroups) == 1 and len(first.taus) == 1:
        return [_row(name, first, 0)]
    if len(first.taus) == 1:
        rows = [_row(short(each.subgroup, LONGEST_SUBGROUP), each, 0) for each in subgroups]
        return [Row.heading(name, ""), *rows]

    rows = []
    for process in subgroups:
        heading = name
        if process.subgroup:
            heading += f", {short(process.subgroup, LONGEST_SUBGROUP)}"
        rows.append(Row.heading(heading, variation_text(process)))
        for level, tau in enumerate(process.taus):
            rows.append(_row(f"tau = {tau:g}", process, level))
    return rows


def _row(name: str, process: Process, level: int) -> Row:
    interval = Interval(process.values[level], process.lower[level], process.upper[level])
    if process.notes[level]:
        name += " †"
    if np.isnan(interval.value):
        return Row(name, interval, "no estimate")

    limits = interval_text(process, level) or "no interval"
    text = f"{effect_text(interval.value, process.scale)} ({limits})"
    if not np.isnan(process.expected[level]):
        text += f"; {effect_text(process.expected[level], process.scale)}"
    return Row(name, interval, text)
