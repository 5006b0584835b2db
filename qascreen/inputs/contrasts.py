"""The model matrix of a regression, with R's contrasts. patsy decides how each term is coded.

patsy's own description of a design refuses to pickle, so this keeps just its contrast matrices.
"""

import itertools
import pickle
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Catalogue
from qascreen.errors import ScreenError, counted, listing, quoted, warn
from qascreen.inputs.dataset import infinities_as_gaps
from qascreen.inputs.design import Simple
from qascreen.inputs.formula.expressions import ColumnName, Evaluated, Expression
from qascreen.inputs.from_table import Reading
from qascreen.inputs.tables.columns import UNSEEN, read_column, reread_column
from qascreen.inputs.tables.joined import open_table
from qascreen.inputs.tables.labels import warn_of_look_alikes
from qascreen.inputs.tables.table import Table


class Variable(NamedTuple):
    """A factor of some term, as training read it."""

    factor: Simple
    levels: Any  # an Index, or None for numbers
    is_flag: bool

    def read(self, table: Table) -> Floats:
        """Return its (k, n) numbers, or its (1, n) codes."""
        values = _evaluate(self.factor, table)[0]
        if isinstance(values, pd.DataFrame):
            return values.to_numpy(float).T
        return reread_column(values, self.factor.text, self.levels)[None]


# Some columns: the product of variables, each by its number and with its (levels, k) contrasts.
Product = list[tuple[int, Floats | None]]


@dataclass(eq=False)
class ModelMatrix:
    """Builds the design, with a row for each coefficient, on any rows."""

    variables: list[Variable]
    products: list[Product]
    keep: list[int]  # of the intercept and the products' columns

    @classmethod
    def of_features(cls, catalogue: Catalogue, computed: Mapping[int, Any]) -> "ModelMatrix":
        """Give each feature of a screen a column, or contrasts with its first level."""
        variables = [
            Variable(computed.get(at, ColumnName(name)), catalogue.levels.get(at), False)
            for at, name in enumerate(catalogue.names)
        ]
        products: list[Product] = [
            [(at, None if levels is None else np.eye(len(levels))[:, 1:])]
            for at, (_, levels, _) in enumerate(variables)
        ]
        width = 1 + sum(1 if levels is None else len(levels) - 1 for _, levels, _ in variables)
        return cls(variables, products, list(range(width)))

    def on(self, newdata: Any) -> tuple[Floats, pd.Index]:
        """Return the design of new rows, and their index."""
        table = open_table(newdata)
        values = [variable.read(table) for variable in self.variables]
        unseen: list[str] = []
        for at, (variable, x) in enumerate(zip(self.variables, values, strict=True)):
            name = variable.factor.text
            if variable.levels is None:
                values[at] = infinities_as_gaps(x, pd.Index([name] * len(x)))
            elif (x == UNSEEN).any():
                unseen, values[at] = [*unseen, name], np.maximum(x, 0)
        if unseen:
            warn(
                f"The new data has levels of {listing(unseen)} that training did not. They count "
                "as the first level."
            )
        return self.design(values, len(table)), table.frame.index

    def design(self, values: Sequence[Floats], n: int) -> Floats:
        """Multiply out the variables' values. The first variable's columns vary fastest."""
        rows = [np.ones((1, n))]
        for product in self.products:
            columns = np.ones((1, n))
            for number, contrasts in product:
                x = values[number]
                if contrasts is not None:
                    x = np.where(np.isnan(x), np.nan, contrasts[np.nan_to_num(x[0]).astype(int)].T)
                columns = (x[:, None] * columns).reshape(-1, n)
            rows.append(columns)
        return np.vstack(rows)[self.keep]


def _unpack(packed: bytes) -> ModelMatrix:
    """Open a matrix as format 2 stored it."""
    return ModelMatrix(*pickle.loads(packed))


def model_matrix(reading: Reading) -> tuple[ModelMatrix, Floats, tuple[Any, ...], Flags]:
    """Return the builder, the design on the response's complete rows, its names, and those rows."""
    terms = [reading.factors_of(term) for term in reading.sides.terms]
    factors = list(dict.fromkeys(itertools.chain(*terms)))
    read = [_learn(factor, reading) for factor in factors]
    reading.finish()
    gaps = [~np.isfinite(x[:, reading.response.rows]).all(axis=0) for _, x in read]
    complete = ~np.any([np.zeros(len(reading.response), bool), *gaps], axis=0)
    if not complete.all():
        gapped = listing(f.text for f, rows in zip(factors, gaps, strict=True) if rows.any())
        dropped = int(np.count_nonzero(~complete))
        warn(
            f"Dropped {counted(dropped, 'row')} with a missing value or an infinite value in "
            f"{gapped}."
        )
    if not complete.any():
        raise ScreenError("No row has all of the terms. Impute them, or use fewer.")
    used = [
        _drop_empty_levels(variable, x[:, reading.response.rows[complete]]) for variable, x in read
    ]
    variables, values = [variable for variable, _ in used], [x for _, x in used]
    numbered = [[factors.index(factor) for factor in term] for term in terms]
    builder, names = _code(numbered, variables, values)
    return builder, builder.design(values, int(complete.sum())), names, complete


def _evaluate(factor: Simple, table: Table) -> Evaluated:
    if isinstance(factor, Expression):
        return factor.evaluate(table, wide=True)
    return factor.evaluate(table)


def _learn(factor: Simple, reading: Reading) -> tuple[Variable, Floats]:
    values, undefined = _evaluate(factor, reading.table)
    if undefined:
        reading.undefined.append(factor.text)
    if isinstance(values, pd.DataFrame):
        return Variable(factor, None, False), values.to_numpy(float).T
    declared = isinstance(factor, Expression) and isinstance(values.dtype, pd.CategoricalDtype)
    column = read_column(values, factor.text, any_number_of_levels=declared)
    if column.unusable:
        raise ScreenError(f"{quoted(factor.text)} cannot be used ({column.unusable}).")
    warn_of_look_alikes({factor.text: () if column.levels is None else column.levels})
    is_flag = pd.api.types.infer_dtype(values) == "boolean"
    levels = pd.Index([False, True], dtype=object) if is_flag else column.levels
    return Variable(factor, levels, is_flag), column.values[None]


def _drop_empty_levels(variable: Variable, x: Floats) -> tuple[Variable, Floats]:
    if variable.levels is None or variable.is_flag:
        return variable, x
    used, codes = np.unique(x[0], return_inverse=True)
    return variable._replace(levels=variable.levels[used.astype(int)]), codes[None].astype(float)


def _code(
    terms: list[list[int]], variables: list[Variable], values: list[Floats]
) -> tuple[ModelMatrix, tuple[Any, ...]]:
    """Choose each term's columns, and name them."""
    uses = Counter(itertools.chain(*terms))
    products: list[Product] = []
    names: list[Any] = ["Intercept"]
    keep = [0]
    for term, codings in zip(terms, _codings(terms, variables, values), strict=True):
        own = [variables[at] for at in term]
        plain = all(
            v.levels is not None and getattr(v.factor, "contrast", None) is None for v in own
        )
        if len(term) > 1 and plain and all(uses[at] == 1 for at in term):
            products.append([(at, np.eye(len(variables[at].levels))) for at in term])
            cells, places = _cells(own, [values[at][0] for at in term])
            keep += [len(names) + place for place in places]
            names += cells
            continue
        for coding in codings:
            products.append([(at, each and each.matrix) for at, each in coding.items()])
            columns = _names(coding, variables, values)
            keep += range(len(names), len(names) + len(columns))
            names += columns
    return ModelMatrix(variables, products, keep), tuple(names[at] for at in keep)


def _codings(
    terms: list[list[int]], variables: list[Variable], values: list[Floats]
) -> list[list[dict[int, Any]]]:
    """Ask patsy for each term's products, with the contrasts of their categorical variables."""
    import patsy

    first_row = {}
    for at, ((factor, levels, _), x) in enumerate(zip(variables, values, strict=True)):
        first_row[str(at)] = x[:, :1].T
        if levels is not None:
            first_row[str(at)] = patsy.builtins.C(
                [levels[0]], getattr(factor, "contrast", None), list(levels)
            )
    described = [patsy.Term([patsy.LookupFactor(str(at)) for at in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT, *described]], lambda: iter([first_row]), 0
        )
    except (patsy.PatsyError, ValueError) as error:
        raise ScreenError(
            f"The contrasts cannot be made ({error}). Check that a reference level is among the "
            "levels of the complete rows."
        ) from None
    return [
        [
            {int(f.name()): part.contrast_matrices.get(f) for f in part.factors}
            for part in info.term_codings[term]
        ]
        for term in described
    ]


def _names(coding: Mapping[int, Any], variables: list[Variable], values: list[Floats]) -> list[Any]:
    """Name a product's columns. A 0/1 contrast of a flag, or beside numbers, needs no level."""
    coded = [at for at, contrasts in coding.items() if contrasts is not None]
    pieces = []
    for at, contrasts in coding.items():
        variable, width = variables[at], len(values[at])
        suffixes = [f"[{j}]" for j in range(width)] if width > 1 else [""]
        if contrasts is not None:
            suffixes = [each.replace("[T.", "[", 1) for each in contrasts.column_suffixes]
            beside_numbers = len(coded) < len(coding) and all(
                len(variables[c].levels) == 2 for c in coded
            )
            if contrasts.matrix.tolist() == [[0], [1]] and (variable.is_flag or beside_numbers):
                suffixes = [""]
        if len(coding) == 1 and suffixes == [""]:
            return [getattr(variable.factor, "label", variable.factor.text)]
        pieces.append([variable.factor.text + suffix for suffix in suffixes])
    return [":".join(name[::-1]) for name in itertools.product(*pieces[::-1])]


def _cells(variables: list[Variable], codes: list[Floats]) -> tuple[list[str], Ints]:
    """Name the cells of factors that appear only crossed, and place the filled ones but one."""
    levels = [variable.levels for variable in variables]
    cells = [":".join(map(str, cell[::-1])) for cell in itertools.product(*levels[::-1])]
    places = np.ravel_multi_index(np.array(codes, int), [*map(len, levels)], order="F")
    filled = sorted(np.unique(places).tolist(), key=cells.__getitem__)
    text = ":".join(variable.factor.text for variable in variables)
    return [f"{text}[{cell}]" for cell in cells], np.array(filled[1:], int)
