"""One printer for every summary, so that its text and its HTML say the same."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.response import Response
from qascreen.errors import counted
from qascreen.inputs.outcome.arms import scale_of
from qascreen.storage import Stored

SMALLEST_P = 1e-300
UNBROKEN = 24  # characters
_CELL = "padding:0.15em 0.9em 0.15em 0;border:none;vertical-align:top"
_RULE = ";border-bottom:1px solid #8888"  # grey on light and dark pages alike
_TABLE = '<table style="border-collapse:collapse;margin:0.5em 0;table-layout:auto;color:inherit">'


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Stored):
    """An answer, some facts and a table. It prints as text, and shows as HTML in a notebook."""

    title: str
    facts: Sequence[tuple[str, str]]
    table: pd.DataFrame
    note: str = ""  # a footnote on each line
    answer: str = ""
    headings: Mapping[str, str] | None = None  # the reader's words for some of the columns

    @property
    def shown(self) -> pd.DataFrame:
        """The table, under the headings that are printed."""
        return self.table.rename(columns=self.headings or {})

    def __repr__(self) -> str:
        margin = max(len(label) for label, _ in self.facts) + 2
        lines = [self.title, "", *[self.answer, ""] * bool(self.answer)]
        lines += [f"{label + ':':<{margin}}{text}" for label, text in self.facts]
        if len(self.table):
            padded = [
                [(str.rjust if right else str.ljust)(cell, max(map(len, cells))) for cell in cells]
                for cells, right in columns_as_text(self.shown)
            ]
            lines += ["", *("  ".join(row).rstrip() for row in zip(*padded, strict=True))]
        if self.note:
            lines += ["", self.note]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def cell(tag: str, text: str, right: bool = False, extra: str = "") -> str:
            align = "right" if right else "left"
            # A long name may break anywhere.
            wrap = "white-space:nowrap" if len(text) <= UNBROKEN else "overflow-wrap:anywhere"
            return f'<{tag} style="{_CELL};text-align:{align};{wrap}{extra}">{escape(text)}</{tag}>'

        def table(rows: Sequence[Sequence[str]]) -> str:
            body = "".join(f'<tr style="background:none">{"".join(row)}</tr>' for row in rows)
            return f'<div style="overflow-x:auto">{_TABLE}{body}</table></div>'

        parts = [f"<strong>{escape(self.title)}</strong>"]
        parts += [f"<p>{escape(self.answer)}</p>"] * bool(self.answer)
        parts.append(table([(cell("th", k), cell("td", v)) for k, v in self.facts]))
        if len(self.table):
            columns = [
                [cell("th", cells[0], right, _RULE), *(cell("td", c, right) for c in cells[1:])]
                for cells, right in columns_as_text(self.shown)
            ]
            parts.append(table(list(zip(*columns, strict=True))))
        if self.note:
            parts += [
                f'<div style="font-size:90%">{escape(line)}</div>'
                for line in self.note.splitlines()
            ]
        # These classes stop Jupyter from reading the $ in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def columns_as_text(table: pd.DataFrame) -> list[tuple[list[str], bool]]:
    """Format each column, heading first, and say whether it aligns to the right."""
    return [
        (
            [str(name), *map(p_text if _is_p_value(name) else formatted, values)],
            values.dtype.kind in "iuf",
        )
        for name, values in table.items()
    ]


def _is_p_value(column: Any) -> bool:
    return str(column).endswith(("p_value", "q_value", "q_overall"))


def response_facts(response: Response) -> Iterable[tuple[str, str]]:
    """Count the rows and the events, and say how the status was read."""
    rows = f"n = {response.n_subjects:,}"
    if (spells := len(response) + response.joined_spells) > response.n_subjects:
        rows += f" subjects, in {spells:,} spells"
    if response.cluster is not None:
        rows += f", from {counted(response.n_clusters, 'cluster')}"
    if response.dropped:
        rows += f"; {counted(response.dropped, 'row')} with no response dropped"
    if response.dropped_for_given:
        rows += f"; {counted(response.dropped_for_given, 'row')} with a missing covariate dropped"
    if dropped := response.dropped_for_design:
        rows += (
            f"; {counted(dropped, 'row')} with a missing value in the design, or a weight "
            "of 0, dropped"
        )
    yield "Rows", rows
    if response.survival:
        censored = np.mean(np.bincount(response.subject_numbers, response.ended) == 0)
        counts = f"{response.event.sum():,} ({censored:.0%} censored)"
        yield "Events", f"{counts}; status read as {_reading(response)}"
    yield from _design_facts(response)


def _reading(response: Response) -> str:
    """Count the labels of the rows in use, under what each was read as."""
    codes, event = response.status_codes, response.event
    if codes is None:
        if response.status_reading and not response.dropped_for_given:
            return response.status_reading
        code, counts = response.event_code, f"{np.sum(~event):,} and {event.sum():,}"
        return f"{code - 1}/{code}: {code - 1} = censored, {code} = event ({counts})"
    kinds = {"event": event, "competing": response.ended & ~event, "censored": ~response.ended}
    parts = []
    for kind, rows in kinds.items():
        found = zip(*np.unique(codes[rows & (codes >= 0)], return_counts=True), strict=True)
        if shown := ", ".join(f"{response.status_labels[at]} ({count:,})" for at, count in found):
            parts.append(f"{kind}: {shown}")
    return "; ".join(parts)


def _design_facts(response: Response) -> Iterable[tuple[str, str]]:
    def span(values: Any) -> str:
        return f"from {values.min():.5g} to {values.max():.5g}"

    if response.competing is not None:
        count = counted(int(response.competing.sum()), "competing event")
        yield "Competing", f"{count}; quantiles are of the cumulative incidence"
    if (entry := response.entry) is not None:
        late = counted(int(np.count_nonzero(entry > entry.min())), "row")
        yield "Entry", f"{span(entry)}; delayed in {late}"
    if response.strata is not None:
        codes, sizes = np.unique(response.strata, return_counts=True)
        shown = [f"{response.stratum_names[c]} ({n:,})" for c, n in zip(codes, sizes, strict=True)]
        shown = [*shown[:6], "..."] if len(shown) > 6 else shown
        yield "Strata", f"{len(codes):,}: {'; '.join(shown)}"
    if (weights := response.weights) is not None:
        yield "Case weights", f"{span(weights)}, with a sum of {weights.sum():.5g}"
    if response.arm is not None:
        yield "Interaction", _interaction_fact(response)


def _interaction_fact(response: Response) -> str:
    name, better = response.arm_name, "a longer life" if response.survival else "a larger response"
    tested = (
        f"does each feature change the effect of {name} on the {scale_of(response)}? One that is "
        "only prognostic is null"
    )
    if scale_of(response) == "response":
        tested += f". For another scale, write one in the formula: log({response.label})"
    if not response.arm_levels:
        return f"{tested}. z > 0: at higher values, more {name} does more for {better}"
    codes, sizes = np.unique(response.arms.astype(int), return_counts=True)
    arms = [response.arm_levels[code] for code in codes]
    tested += ". Arms: " + "; ".join(f"{arm} ({n:,})" for arm, n in zip(arms, sizes, strict=True))
    if len(arms) > 2:
        return f"{tested}. With over two arms there is no sign: see effects()"
    return f"{tested}. z > 0: at higher values, {arms[1]!r} does more for {better} than {arms[0]!r}"


def formatted(value: Any) -> str:
    """Show a number to about four figures."""
    if isinstance(value, float | np.floating):
        if np.isnan(value) or value == 0:
            return "0" if value == 0 else "-"
        if abs(float(value)) < 1e-3:
            return f"{value:.1e}"
        return f"{value:,.0f}" if 1000 <= abs(float(value)) < 1e9 else f"{value:#.4g}".rstrip(".")
    return str(value)


def p_text(p_value: float, equals: str = "") -> str:
    """Show a p-value to two figures, and never as 0. `equals` goes before one that is exact."""
    if np.isnan(p_value):
        return "-"
    if p_value < SMALLEST_P:
        return f"< {SMALLEST_P:g}"
    return equals + (f"{p_value:.1e}" if p_value < 1e-3 else f"{p_value:#.2g}")
