"""Render a report as one HTML file, with its plots inside it."""

import base64
import io
import os
import platform
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from html import escape
from importlib import import_module, resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from qascreen.errors import ScreenError, held_warnings, quoted
from qascreen.present.printing import Summary, columns_as_text
from qascreen.present.reports.references import cited_in

LIBRARIES = ("qascreen", "numpy", "scipy", "pandas", "numba", "matplotlib")
MOST_ROWS = 5000  # of a table
DOTS_PER_INCH = 120


class Picture(NamedTuple):
    """A plot, as pixels: vector graphics would hold each patient's time."""

    png: str
    width: int
    caption: str


class Section(NamedTuple):
    """A part of the page."""

    title: str
    text: str = ""
    facts: Iterable[tuple[str, str]] = ()
    table: pd.DataFrame | None = None
    note: str = ""
    pictures: Iterable[Picture | None] = ()
    folded: bool = False  # the table is long, and opens on a click

    @classmethod
    def of(cls, title: str, summary: Summary, **more: Any) -> "Section":
        """Take a summary's table and footnotes."""
        return cls(title, table=summary.shown, note=summary.note, **more)


@dataclass(frozen=True, repr=False)
class Report:
    """A finished report. It shows in a notebook, unless it was written to a file.

    Attributes
    ----------
    html : str
        The whole page.
    methods : str
        The methods paragraph, followed by its references, as plain text.
    path : pathlib.Path or None
    """

    html: str
    methods: str
    path: Path | None

    def __repr__(self) -> str:
        return f"<Report{f': written to {self.path}' if self.path else ''}>"

    def _repr_html_(self) -> str | None:
        style = "width:100%;height:48em;border:1px solid #8888"
        frame = f'<iframe sandbox title="Report" style="{style}" srcdoc="{escape(self.html)}">'
        return None if self.path else f"{frame}</iframe>"


def picture(draw: Callable[[], Any], caption: str) -> Picture | None:
    """Draw a plot, unless this result cannot have it."""
    opened = set(plt.get_fignums())
    try:
        with held_warnings(), plt.ioff(), io.BytesIO() as file:
            figure = np.ravel(draw())[0].figure
            figure.savefig(file, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
            png = base64.b64encode(file.getvalue()).decode()
            return Picture(png, round(96 * figure.get_figwidth()), caption)
    except ScreenError:
        return None
    finally:
        for number in set(plt.get_fignums()) - opened:
            plt.close(number)


def checked_path(path: Any) -> Path | None:
    """Refuse a place that cannot be written to, before the work is done."""
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike):
        raise ScreenError(f"path takes a file's name, such as 'screen.html', not {quoted(path)}.")
    place = Path(path).expanduser()
    if place.is_dir() or not place.parent.is_dir():
        raise ScreenError(f"{str(path)!r} is no file in a folder that exists. Check the path.")
    return place


def rendered(
    path: Path | None, summary: Summary, sections: list[Section], sentences: Iterable[str]
) -> Report:
    """Put a summary's answer, facts and notices above the sections, and the methods below."""
    versions = {name: import_module(name).__version__ for name in LIBRARIES}
    paragraph = " ".join([*sentences, f"The analysis used qascreen {versions['qascreen']}."])
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    source = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    html = environment.from_string(source).render(
        title=summary.title,
        answer=summary.answer,
        facts=[
            (label, _without_subjects(text)) for label, text in summary.facts if label != "Notice"
        ],
        notices=[_without_subjects(text) for label, text in summary.facts if label == "Notice"],
        sections=sections,
        columns_as_text=lambda table: columns_as_text(table[:MOST_ROWS]),
        most_rows=MOST_ROWS,
        paragraph=paragraph,
        references=cited_in(paragraph),
        versions={"Python": platform.python_version()} | versions,
    )
    if path is not None:
        path.write_text(html, "utf-8")
    return Report(html, "\n\n".join([paragraph, *cited_in(paragraph)]), path)


def _without_subjects(text: str) -> str:
    """Cut what may name a subject: the example of overlapping spells, and strata of a few."""
    text = re.sub(r"(so that time counts twice): .*?(\. Start each)", r"\1\2", text)
    return re.sub(r"(?<=[:;] )[^;]*=[^;]* \(([1-4])\)(?=;|$)", r"a small stratum (\1)", text)
