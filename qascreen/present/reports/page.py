"""Render a report as one HTML file, with its plots inside it."""

import base64
import io
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib import metadata, resources
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import qascreen
from qascreen.errors import ScreenError, held_warnings, quoted, shareable_form
from qascreen.present.printing import NOTICE, Summary, columns_as_text
from qascreen.present.reports.references import cited_in

LIBRARIES = ("numpy", "scipy", "pandas", "numba", "matplotlib")
MOST_ROWS = 5000  # of a table
DOTS_PER_INCH = 120
CSS_PIXELS_PER_INCH = 96


class Picture(NamedTuple):
    """A plot, as pixels: vector graphics would hold each patient's time."""

    png: str
    width: int
    caption: str


class Section(NamedTuple):
    """A part of the page."""

    title: str
    text: str = ""
    facts: Sequence[tuple[str, str]] = ()
    table: pd.DataFrame | None = None
    note: str = ""
    pictures: Sequence[Picture | None] = ()  # None stands for a plot that could not be drawn
    folded: bool = False  # the table is long, and opens on a click
    sentences: Sequence[str] = ()  # that it adds to the methods paragraph

    @classmethod
    def of(cls, title: str, summary: Summary) -> "Section":
        """Take a summary's table and footnotes."""
        return cls(title, table=summary.shown, note=summary.note)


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
        return "<Report>" if self.path is None else f"<Report: written to {self.path}>"

    def _repr_html_(self) -> str | None:
        if self.path is not None:
            return None
        style = "width:100%;height:48em;border:1px solid #8888"
        page = escape(self.html)
        return f'<iframe sandbox title="Report" style="{style}" srcdoc="{page}"></iframe>'


def picture(draw: Callable[[], Axes | np.ndarray], caption: str) -> Picture | None:
    """Draw a plot, unless this result cannot have it. The user's own figures are left alone."""
    users_figures = set(plt.get_fignums())
    try:
        with held_warnings(), plt.ioff(), io.BytesIO() as file:
            figure = np.ravel(np.asarray(draw()))[0].figure
            figure.savefig(file, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
            png = base64.b64encode(file.getvalue()).decode()
        return Picture(png, round(CSS_PIXELS_PER_INCH * figure.get_figwidth()), caption)
    except ScreenError:
        return None
    finally:
        for number in set(plt.get_fignums()) - users_figures:
            plt.close(number)


def checked_path(path: object) -> Path | None:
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
    paragraph = " ".join([*sentences, f"The analysis used qascreen {qascreen.__version__}."])
    references = cited_in(paragraph)
    facts = [(label, shareable_form(text)) for label, text in summary.facts]
    html = _template().render(
        title=summary.title,
        answer=summary.answer,
        facts=[(label, text) for label, text in facts if label != NOTICE],
        notices=[text for label, text in facts if label == NOTICE],
        sections=sections,
        columns_as_text=lambda table: columns_as_text(table[:MOST_ROWS]),
        most_rows=MOST_ROWS,
        paragraph=paragraph,
        references=references,
        versions=_versions(),
    )
    if path is not None:
        path.write_text(html, "utf-8")
    return Report(html=html, methods="\n\n".join([paragraph, *references]), path=path)


def _template() -> jinja2.Template:
    """Load the page. It escapes all that it is given, so that users' text stays text."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    source = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    return environment.from_string(source)


def _versions() -> dict[str, str]:
    versions = {"Python": platform.python_version(), "qascreen": qascreen.__version__}
    return versions | {library: metadata.version(library) for library in LIBRARIES}
