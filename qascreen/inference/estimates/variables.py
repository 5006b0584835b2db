"""Find the variables that a second look names, on the rows that the screen used."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.features import Block, Catalogue, Source
from qascreen.errors import ScreenError, quoted, warn
from qascreen.inputs.tables.joined import as_covariates, is_covariates
from qascreen.inputs.variables import named_variables, passed_variables
from qascreen.numerics.loading import load_block
from qascreen.run.store import ColumnStore


class Covariate(NamedTuple):
    """One of them."""

    name: Any
    values: Block
    levels: pd.Index | None


def subgroup_variable(store: ColumnStore, by: Any) -> Covariate:
    """Read `by`: a name, or a value for each row."""
    if pd.api.types.is_hashable(by) and not isinstance(by, range):
        return _named(store, by, "by")
    if isinstance(by, list) and len(by) < 3 and all(isinstance(each, str) for each in by):
        if len(by) == 1:
            return _named(store, by[0], "by")
        crossed = ":".join(f"C({name})" for name in by)
        raise ScreenError(f"by takes one variable. To cross two, write by={crossed!r}.")
    return _passed(store, {getattr(by, "name", None) or "subgroup": by}, "by")[0]


def covariates(store: ColumnStore, given: Any) -> list[Covariate]:
    """Read `given`: names, or a frame of values."""
    rows = store.screening.response.rows_read
    if is_covariates(given) and (getattr(given, "ndim", 2) == 2 or len(given) == rows):
        return _passed(store, dict(as_covariates(given).items()), "given")
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(map(pd.api.types.is_hashable, names)) or len(names) == rows:
        raise ScreenError("given takes names of columns, or a frame of their values.")
    return [_named(store, name, "given") for name in dict.fromkeys(names)]


def _named(store: ColumnStore, name: Any, argument: str) -> Covariate:
    screening, catalogue = store.screening, store.screening.catalogue
    if name == screening.response.label:
        raise ScreenError(f"{argument} names {quoted(name)}, which is the response.")
    if name in catalogue.names.tolist():
        at = catalogue.names.tolist().index(name)
        _refuse_unusable(catalogue, at, argument)
        return Covariate(name, store.block(np.array([at])), catalogue.levels.get(at))
    store.verify_rows()
    return _loaded(store, *named_variables(store.source, catalogue, [name], argument), argument)[0]


def _passed(store: ColumnStore, vectors: dict[Any, Any], argument: str) -> list[Covariate]:
    if not vectors:
        return []
    rows = store.screening.response.rows_read
    return _loaded(store, *passed_variables(vectors, store.reference, rows, argument), argument)


def _loaded(
    store: ColumnStore, catalogue: Catalogue, source: Source, argument: str
) -> list[Covariate]:
    response, every = store.screening.response, np.arange(len(catalogue.names))
    for at in every.tolist():
        _refuse_unusable(catalogue, at, argument)
    if response.joined_spells:
        warn(
            f"The screen joined spells between which none of its columns changed, so {argument} "
            "takes its values from the last of them. If they change with time, screen them too."
        )
    block, census = load_block(source.read(every), response.rows, catalogue.categorical(every))
    if census.infinite.any():
        raise ScreenError(f"{argument} has infinite values. Set them to NaN, or to a number.")
    return [
        Covariate(name, block.feature(at), catalogue.levels.get(at))
        for at, name in enumerate(catalogue.names.tolist())
    ]


def _refuse_unusable(catalogue: Catalogue, at: int, argument: str) -> None:
    if at in catalogue.unusable:
        raise ScreenError(
            f"{argument} cannot use {quoted(catalogue.names[at])} ({catalogue.unusable[at]}). "
            "Choose another variable."
        )
