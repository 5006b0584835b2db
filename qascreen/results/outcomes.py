"""The call that screens many outcomes."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qascreen.errors import ScreenError, held_warnings, listing, quoted, warn
from qascreen.inputs.dataset import Extras
from qascreen.inputs.formula.scope import callers_scope
from qascreen.inputs.from_table import columns_named, dataset_from_formula
from qascreen.methods.outcomes import screen_each
from qascreen.methods.registry import checked_options, method_for, prepared
from qascreen.present.notices import notices
from qascreen.results.atlas import Atlas
from qascreen.run.execution.blas import one_blas_thread
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore


@one_blas_thread()
def screen_outcomes(
    outcomes: Mapping[Hashable, str] | Sequence[str],
    data: Any,
    tau: float | Sequence[float] | str = "all",
    *,
    given: Any = None,
    **options: Any,
) -> Atlas:
    """Screen the same features for many outcomes, each on its own rows.

    Outcomes with the same `given` and strata share each feature's ranks, and what the given
    features explain of it, unless the rows that one lacks would change them.

    Parameters
    ----------
    outcomes : mapping from name to formula, or sequence of formulas
        They may mix survival times, yes/no outcomes and numbers, each with its own design. ``.``
        leaves out every column that any outcome, or any `given`, names.
    data : DataFrame, Polars frame, pyarrow table, dict of arrays, Study or AnnData
        An AnnData may hold a Dask array.
    tau : "all", float or sequence of float, default "all"
        Levels need ``utility="score"``.
    given : names, or mapping from an outcome's name to its own, optional
    **options
        Any other option of `screen` that gives p-values, ``method="cox"`` included.

    Returns
    -------
    Atlas
        An outcome that cannot be screened is listed in its ``failed``, with the reason.

    Examples
    --------
    >>> import qascreen as qa
    >>> df = qa.simulate.example("hazards", p=50, seed=0).data
    >>> atlas = qa.screen_outcomes({"death": "Surv(time, status) ~ .", "size": "x50 ~ ."}, df)
    >>> sorted(atlas["death"].ranking[:4])
    ['x1', 'x2', 'x3', 'x4']
    """
    formulas, scope, extras = _named(outcomes), callers_scope(), Extras.taken_from(options)
    if isinstance(given, Mapping) and (unknown := [name for name in given if name not in formulas]):
        raise ScreenError(
            f"given names {listing(unknown)}, but the outcomes are {listing(formulas)}."
        )
    tau = 0.5 if isinstance(tau, str) and tau == "all" and options.get("method") == "cox" else tau
    settings, spent = {}, set[int]()
    for name, formula in formulas.items():
        own = checked_options(
            tau, given=given.get(name) if isinstance(given, Mapping) else given, **options
        )
        if not method_for(own).has_p_values:
            raise ScreenError(
                'screen_outcomes needs p-values. Use tau="all", utility="score" or method="cox".'
            )
        settings[name] = replace(own, progress=own.progress and "auto")
        try:
            spent |= columns_named(formula, data, scope, own.given, extras)
        except ScreenError as error:
            raise ScreenError(f"In outcome {quoted(name)}: {error}") from None

    plans, failed, stores, heard = {}, {}, {}, defaultdict(list)
    for name, formula in formulas.items():
        with held_warnings() as heard[name]:
            try:
                dataset = dataset_from_formula(
                    formula, data, scope, settings[name].given, extras, spent
                )
                plans[name] = prepared(dataset, settings[name]), settings[name]
            except ScreenError as error:
                failed[name] = str(error)
    for name, found in screen_each(plans, own.progress, failed):
        store = ColumnStore.of_top_features(found, plans[name][0].source)
        found = found.with_notices(tuple(dict.fromkeys([*heard[name], *notices(store)])))
        stores[name] = ColumnStore(found, {}, store.reference)
    if not stores:
        name = list(failed)[-1]
        raise ScreenError(f"No outcome can be screened. {quoted(name)}: {failed[name]}")
    stores = {name: stores[name] for name in formulas if name in stores}
    told = list(_once_each({name: store.screening for name, store in stores.items()}, failed))
    for notice in told:
        warn(notice)
    return Atlas(stores, failed, tuple(told))


def _named(outcomes: Any) -> dict[Hashable, str]:
    if isinstance(outcomes, list | tuple) and all(isinstance(each, str) for each in outcomes):
        named = {formula.partition("~")[0].strip(): formula for formula in outcomes}
        outcomes = named if len(named) == len(outcomes) else None
    if not (
        isinstance(outcomes, Mapping)
        and outcomes
        and all(isinstance(each, str) for each in outcomes.values())
    ):
        raise ScreenError(
            "outcomes maps a name to each formula, as in {'death': 'Surv(time, status) ~ .', "
            "'BMI': 'bmi ~ .'}. A list of formulas will do if their responses differ."
        )
    return dict(outcomes)


def _once_each(
    screenings: Mapping[Hashable, Screening], failed: Mapping[Hashable, str]
) -> Iterable[str]:
    """Give the first notice of each kind, with the outcomes that had one like it."""
    if failed:
        yield (
            f"{listing(failed)} could not be screened; `failed` says why. "
            f"{next(iter(failed.values()))}"
        )
    kinds: dict[str, tuple[str, list[Hashable]]] = {}
    twins = defaultdict(list)
    for name, screening in screenings.items():
        response = screening.response
        outcome = np.r_[response.rows, response.event, response.dense_ranks].tobytes()
        twins[hash(outcome), response.stratum_names, *screening.names(screening.given)].append(name)
        for notice in screening.notices:
            # Names and figures differ between notices of a kind, and their first words do not.
            words = re.findall(
                "[a-z]{3,}", re.sub(r"'.*?'( and [\d,]+ more)?|\(.*?\)|s\b", "", notice.lower())
            )
            kind = getattr(notice, "kind", "") or " ".join(words[:3])
            kinds.setdefault(kind, (notice, []))[1].append(name)
    for notice, names in kinds.values():
        also = f" Likewise for {listing(names[1:], 3)}." if names[1:] else ""
        yield f"For {quoted(names[0])}: {notice}{also}"
    if same := [listing(names) for names in twins.values() if len(names) > 1]:
        yield (
            f"Some outcomes are the same ({'; '.join(same)}), so they count twice in q_overall. "
            "Keep one of each."
        )
