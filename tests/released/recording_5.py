"""Turn what qascreen gives into dicts, lists, numbers and text, as a user would see it.

Nothing here depends on pandas' types or printing, or on where matplotlib chooses to put ticks.
"""

import html
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection, PathCollection, QuadMesh
from matplotlib.patches import Rectangle
from matplotlib.ticker import FixedLocator

import qascreen as qa


def with_notices(call):
    """Make a call, and return its answer and the text of its notices."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qa.ScreenWarning)
        answer = call()
    notices = [str(each.message) for each in caught if each.category is qa.ScreenWarning]
    return answer, notices


def record(case):
    """Run a case. A refusal is an answer too, so its text is recorded."""

    def answer_or_refusal():
        try:
            return {"answer": plain(case())}
        except qa.ScreenError as error:
            return {"error": str(error)}
        finally:
            plt.close("all")

    recorded, notices = with_notices(answer_or_refusal)
    return recorded | {"notices": notices}


def plain(value):
    if isinstance(value, pd.DataFrame):
        columns = {str(name): plain(column.tolist()) for name, column in value.items()}
        return {"(columns)": list(columns), "(index)": plain(value.index.tolist()), **columns}
    if isinstance(value, pd.Series):
        labels = plain(value.index.tolist())
        return {"name": plain(value.name), "(index)": labels, "values": plain(value.tolist())}
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.longdouble):
        return plain(float(value))
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if pd.isna(value):
        return None  # pandas 2 and 3 spell a missing label differently
    if isinstance(value, str):
        return value.splitlines() if "\n" in value else value  # a failure then names the line
    if isinstance(value, int | float):
        return value
    raise TypeError(f"There is no plain form of {type(value)}.")


def visible_text(page):
    """Keep what a reader sees of some HTML: a line for each paragraph, or row of a table."""
    page = re.sub(r"<(style|script)\b.*?</\1>", "", page, flags=re.DOTALL)
    page = re.sub(r"<h2>Versions</h2>\s*<p>.*?</p>", "", page, flags=re.DOTALL)
    page = re.sub(r"<img\b[^>]*>", "[image]", page)
    page = re.sub(r"\s+", " ", page)
    page = re.sub(r"</t[dh]>", " | ", page)
    page = re.sub(r"</(p|h\d|tr|li|dd|div|title|summary|caption|figcaption)>", "\n", page)
    page = re.sub(r"<[^>]+>", " ", page)
    lines = [" ".join(html.unescape(line).split()) for line in page.splitlines()]
    return [without_version(line) for line in lines if line]


def without_version(text):
    return text.replace(f"qascreen {qa.__version__}", "qascreen (version)")


def report(made):
    return {"page": visible_text(made.html), "methods": without_version(made.methods)}


def plot(drawn):
    """Record every panel of the figure that some axes belong to."""
    figure = np.ravel(drawn)[0].figure
    return {
        "texts": [text.get_text() for text in figure.texts],
        "legends": [legend_text(legend) for legend in figure.legends],
        "panels": [panel(axes) for axes in figure.axes],
    }


def panel(axes):
    if axes.get_label() == "<colorbar>":
        return {"labels": [axes.get_xlabel(), axes.get_ylabel()]}  # the rest is matplotlib's
    return {
        "titles": [axes.get_title(side) for side in ("left", "center", "right")],
        "labels": [axes.get_xlabel(), axes.get_ylabel()],
        "scales": [axes.get_xscale(), axes.get_yscale()],
        "ticks": [chosen_ticks(axes.xaxis), chosen_ticks(axes.yaxis)],
        "legend": legend_text(axes.get_legend()),
        "texts": [text.get_text() for text in axes.texts],
        "lines": [line.get_xydata().T for line in axes.lines],
        "collections": [collection_data(each) for each in axes.collections],
        "bars": [bar.get_bbox().bounds for bar in axes.patches if isinstance(bar, Rectangle)],
        "images": [image.get_array() for image in axes.images],
        "insets": [panel(inset) for inset in axes.child_axes],
    }


def legend_text(legend):
    if legend is None:
        return None
    return [text.get_text() for text in [legend.get_title(), *legend.get_texts()]]


def chosen_ticks(axis):
    if not isinstance(axis.get_major_locator(), FixedLocator):
        return None
    return [label.get_text() for label in axis.get_ticklabels()]


def collection_data(collection):
    if isinstance(collection, PathCollection):
        return collection.get_offsets().T
    if isinstance(collection, LineCollection):
        return collection.get_segments()
    if isinstance(collection, QuadMesh):
        return collection.get_array()
    return [path.vertices.T for path in collection.get_paths()]
