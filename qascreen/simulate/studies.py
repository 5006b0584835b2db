"""Run methods on many draws of a design, and tabulate how they do."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qascreen.api import screen
from qascreen.core import checks
from qascreen.errors import ScreenError, held_warnings, warn
from qascreen.methods.registry import checked_options
from qascreen.results.screen import ScreenResult
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import map_threads, thread_count
from qascreen.simulate.designs import Example, example

Method = Mapping[str, Any] | Callable[[Example], ScreenResult]


def study(
    name: str,
    methods: Mapping[str, Method] | Sequence[str] | str = "qasis",
    runs: int = 100,
    *,
    n: int | None = None,
    p: int | None = None,
    seed: Any = 0,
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
    checks.draws("runs", runs, 2)
    chosen = _labelled(methods)

    def run(rng: np.random.Generator) -> tuple[list[tuple[int, int, float]], list[str]]:
        drawn = example(name, n, p, rng)
        with held_warnings() as notices:
            return [_judge(drawn, method) for method in chosen.values()], notices

    with Progress(runs, progress, "simulating", "runs") as bar:
        generators = checks.generator(seed).spawn(runs)
        outcomes = map_threads(run, generators, thread_count(n_jobs), lambda _: bar.advance(1))
    warned = [notices[0] for _, notices in outcomes if notices]
    if warned:
        warn(f"{len(warned)} of {runs} runs gave a warning. The first: {warned[0]}")
    active, sizes, shares = np.array([judged for judged, _ in outcomes]).T
    lower, median, upper = np.quantile(sizes, [0.25, 0.5, 0.75], axis=1)
    columns = {
        "active": active[:, 0].astype(int),
        "R_median": median,
        "R_iqr": upper - lower,
        "S_mean": shares.mean(axis=1),
        "S_se": shares.std(axis=1, ddof=1) / np.sqrt(runs),
        "runs": runs,
    }
    return pd.DataFrame(columns, pd.Index(list(chosen), name="method"))


def _labelled(methods: Any) -> Mapping[str, Method]:
    if isinstance(methods, str):
        methods = [methods]
    if isinstance(methods, Sequence) and all(isinstance(method, str) for method in methods):
        methods = {method: {"method": method} for method in methods}
    if not (
        isinstance(methods, Mapping)
        and methods
        and all(isinstance(each, Mapping) or callable(each) for each in methods.values())
    ):
        raise ScreenError(
            "methods must map labels to options of screen, or to functions, as in "
            "{'median': {'tau': 0.5}, 'NIS': {'method': 'nis'}}."
        )
    for method in methods.values():
        if isinstance(method, Mapping):
            checked_options(**method)
    return methods


def _judge(drawn: Example, method: Method) -> tuple[int, int, float]:
    """Return the number of active features, the minimum model size and the share kept."""
    if callable(method):
        fit = method(drawn)
    else:
        fit = screen(drawn.formula, drawn.data, **{"n_jobs": 1, "progress": False, **method})
    if not isinstance(fit, ScreenResult):
        raise ScreenError("A method's function must return the result of a screen.")
    given = set(fit.given)
    active, ranking = [name for name in drawn.active(fit.tau) if name not in given], fit.ranking
    size = max((ranking.index(a) + 1 if a in ranking else len(ranking) for a in active), default=0)
    kept = set(fit.predict_set())
    return len(active), size, float(np.mean([name in kept for name in active] or [True]))
