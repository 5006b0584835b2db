"""Run methods on many draws of a design, and tabulate how they do."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.api import screen_for_ranking
from qascreen.core import checks
from qascreen.errors import ScreenError, held_warnings, warn
from qascreen.methods.registry import checked_options
from qascreen.results.screen import ScreenResult
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import map_threads, thread_count
from qascreen.simulate.designs import Example, example

# The options of `screen`, or a function that screens a draw in its own way.
Method = Mapping[str, object] | Callable[[Example], ScreenResult]


class _Performance(NamedTuple):
    """How one method did on one draw."""

    n_active: int
    minimum_model_size: int  # the paper's R: the smallest top set that holds every active feature
    fraction_kept: float  # the paper's S: the fraction of the active features that were kept


class _Replicate(NamedTuple):
    """What came of one draw."""

    performances: dict[str, _Performance]  # by the method's label
    notices: list[str]


def study(
    name: str,
    methods: Mapping[str, Method] | Sequence[str] | str = "qasis",
    runs: int = 100,
    *,
    n: int | None = None,
    p: int | None = None,
    seed: checks.Seed = 0,
    n_jobs: int = -1,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Compare screening methods by simulation. Every method sees the same draws.

    A quantile screen is judged on the features active at its levels, and any other on all the
    active features.

    Parameters
    ----------
    name : str
        A design of `example`.
    methods : dict, or one or more values of `method`
        From a label to the options of `screen`, or to a function that screens an `Example`.
    runs : int, default 100
    n, p : int, optional
        As in `example`.
    seed : int or numpy Generator, default 0
    n_jobs : int, default -1
        Threads to share the runs among. The answer does not depend on it.
    progress : "auto" or bool, default "auto"

    Returns
    -------
    pandas.DataFrame
        A row for each method: the number of ``active`` features; ``R_median`` and ``R_iqr`` of the
        minimum model size, the smallest top set that holds them all; ``S_mean``, the share of them
        kept, with its Monte Carlo error ``S_se``; and ``runs``.

    Examples
    --------
    >>> import qascreen as qa
    >>> methods = {"median": {"tau": 0.5}, "NIS": {"method": "nis"}}
    >>> qa.simulate.study("1b", methods, runs=10)["R_median"].tolist()
    [4.0, 4.0]
    """
    n_jobs = checked_options(n_jobs=n_jobs, progress=progress).n_jobs
    checks.draws("runs", runs, least=2)
    labelled = _labelled_methods(methods)

    def run_once(rng: np.random.Generator) -> _Replicate:
        drawn = example(name, n, p, rng)
        performances = {}
        with held_warnings() as notices:
            for label, method in labelled.items():
                performances[label] = _performance(drawn, _screened(drawn, method))
        return _Replicate(performances, notices)

    with Progress(runs, progress, "simulating", "runs") as bar:
        # Each run has a generator of its own, so it does not matter which thread takes it.
        generators = checks.generator(seed).spawn(runs)
        threads = thread_count(n_jobs)
        replicates = map_threads(run_once, generators, threads, lambda _: bar.advance(1))

    warned = [replicate for replicate in replicates if replicate.notices]
    if warned:
        warn(f"{len(warned)} of {runs} runs gave a warning. The first: {warned[0].notices[0]}")

    rows = []
    for label in labelled:
        performances = [replicate.performances[label] for replicate in replicates]
        rows.append(_table_row(performances))
    return pd.DataFrame(rows, index=pd.Index(list(labelled), name="method"))


def _labelled_methods(methods: object) -> Mapping[str, Method]:
    """Check the argument `methods`, and give it the form of a mapping from labels."""
    if isinstance(methods, str):
        methods = [methods]
    if isinstance(methods, Sequence) and all(isinstance(method, str) for method in methods):
        methods = {method: {"method": method} for method in methods}
    if not isinstance(methods, Mapping) or not _are_methods(list(methods.values())):
        raise ScreenError(
            "methods must map labels to options of screen, or to functions, as in "
            "{'median': {'tau': 0.5}, 'NIS': {'method': 'nis'}}."
        )
    # A wrong option is refused here, before any data is drawn.
    for method in methods.values():
        if isinstance(method, Mapping):
            checked_options(**method)
    return methods


def _are_methods(values: list[object]) -> bool:
    """Tell whether there are some values, each of which is a set of options or a function."""
    if not values:
        return False
    return all(isinstance(value, Mapping) or callable(value) for value in values)


def _screened(drawn: Example, method: Method) -> ScreenResult:
    """Screen one draw by one method."""
    if not callable(method):
        # The runs already share the threads and the bar.
        options: dict = {"n_jobs": 1, "progress": False, **method}
        return screen_for_ranking(drawn.formula, drawn.data, **options)
    fit = method(drawn)
    if not isinstance(fit, ScreenResult):
        raise ScreenError("A method's function must return the result of a screen.")
    return fit


def _performance(drawn: Example, fit: ScreenResult) -> _Performance:
    """Judge a screen on the features that are active at its levels, and that it was not given."""
    active = [name for name in drawn.active(fit.tau) if name not in fit.given]
    if not active:
        return _Performance(n_active=0, minimum_model_size=0, fraction_kept=1.0)

    ranking = fit.ranking
    # A feature that the screen skipped counts as the last.
    ranks = [ranking.index(name) + 1 if name in ranking else len(ranking) for name in active]
    kept = set(fit.predict_set()).intersection(active)
    return _Performance(
        n_active=len(active),
        minimum_model_size=max(ranks),
        fraction_kept=len(kept) / len(active),
    )


def _table_row(performances: list[_Performance]) -> dict[str, float]:
    """Summarise one method over all the runs."""
    runs = len(performances)
    sizes = np.array([each.minimum_model_size for each in performances], float)
    fractions = np.array([each.fraction_kept for each in performances])
    lower, median, upper = np.quantile(sizes, [0.25, 0.5, 0.75])
    return {
        "active": performances[0].n_active,
        "R_median": median,
        "R_iqr": upper - lower,
        "S_mean": fractions.mean(),
        "S_se": fractions.std(ddof=1) / np.sqrt(runs),
        "runs": runs,
    }
