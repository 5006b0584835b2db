"""The call that joins the screens of several cohorts."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from qascreen.errors import ScreenError, held_warnings, warn
from qascreen.inference.new_rows import warn_of_repeated_names
from qascreen.inference.pooling.members import added_up, lined_up
from qascreen.inference.pooling.mismatches import mismatch_notices
from qascreen.results.pooled import Pooled, as_cohort


def pool(results: Mapping[Hashable, Any] | Sequence[Any]) -> Pooled:
    """Join the screens of several cohorts, which may be from other platforms and hospitals.

    The answer is that of one analysis of all the patients, stratified by cohort, but no patient's
    data is needed. Each contrast's score and variance are added over the cohorts, so a U or an
    early effect adds up as a trend does. A feature that some cohorts lack is pooled over the rest.
    A notice says if the cohorts seem to share patients, or differ in their codes, covariates or
    outcome.

    Parameters
    ----------
    results : mapping from a cohort's name to its result, or sequence of results
        Each from ``tau="all"`` on the same kind of outcome: as it is, unpickled, or as
        `ScreenResult.without_patients` left it.

    Returns
    -------
    Pooled

    Examples
    --------
    >>> import qascreen as qa
    >>> cohorts = [qa.simulate.example("hazards", p=50, seed=seed).data for seed in (0, 1)]
    >>> pooled = qa.pool([qa.screen("Surv(time, status) ~ .", df, "all") for df in cohorts])
    >>> sorted(pooled.predict_set(size=4))
    ['x1', 'x2', 'x3', 'x4']
    """
    if isinstance(results, list | tuple):
        results = {f"cohort {number}": each for number, each in enumerate(results, 1)}
    if not isinstance(results, Mapping) or len(results) < 2:
        raise ScreenError(
            "pool takes two results or more, as in pool({'Oslo': fit, 'Duke': other})."
        )
    with held_warnings() as notices:
        members, names = lined_up({name: as_cohort(name, each) for name, each in results.items()})
        warn_of_repeated_names(names, names)
    notices += mismatch_notices(members, names)
    for notice in notices:
        warn(notice)
    table, lesson, _ = added_up(members, names)
    return Pooled(members, table, lesson, tuple(notices))
