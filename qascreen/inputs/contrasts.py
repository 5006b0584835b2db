"""The model matrix of a regression, with R's contrasts. patsy decides how each term is coded.

patsy's own description of a design refuses to pickle, so this keeps just its contrast matrices.

A design here has a row for each coefficient and a column for each subject. A variable's values have
the shape (k, n): k is 1, unless an expression such as ``bs(x, 4)`` gives several columns. A
factor's values are the positions of its levels, as floats, with NaN where it is missing.
"""

import itertools
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats
from qascreen.errors import ScreenError, counted, listing, quoted, warn
from qascreen.inputs.dataset import UserData, infinities_as_missing
from qascreen.inputs.design import SimpleTerm
from qascreen.inputs.formula.expressions import ColumnName, Evaluated, Expression
from qascreen.inputs.from_table import FormulaReading
from qascreen.inputs.tables.columns import UNSEEN, read_column, reread_column
from qascreen.inputs.tables.joined import open_table
from qascreen.inputs.tables.labels import warn_of_look_alikes
from qascreen.inputs.tables.table import Table

# Some columns of a design: the product of some variables. Each is given by its place in the list
# of variables, and by its (levels, columns) contrast matrix, which is None for numbers.
Product = list[tuple[int, Floats | None]]


class _Contrasts(Protocol):
    """What is used of patsy's `ContrastMatrix`."""

    matrix: Floats  # (levels, columns)
    column_suffixes: list[str]  # such as "[T.male]"


# A product as patsy describes it: the contrasts of each variable, by the variable's place.
_Coding = Mapping[int, _Contrasts | None]


class Variable(NamedTuple):
    """A column or an expression that some term uses, as training read it."""

    term: SimpleTerm
    levels: pd.Index | None  # None for numbers
    is_boolean: bool  # then its levels are False and True, even if only one of them occurs

    def read(self, table: Table) -> Floats:
        """Return its (k, n) values on new rows. A level that training lacked is `UNSEEN`."""
        values = _evaluate(self.term, table).values
        if isinstance(values, pd.DataFrame):
            return values.to_numpy(float).T
        return reread_column(values, self.term.text, self.levels)[np.newaxis]


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """Builds the design of a regression on any rows.

    Attributes
    ----------
    variables
        Every column or expression that the terms use, once each.
    products
        The blocks of the design that follow the intercept.
    kept_columns
        The places, among the intercept and all the products' columns, of those that have a
        coefficient. Where factors are only crossed, it omits a reference cell and the empty cells.
    """

    variables: list[Variable]
    products: list[Product]
    kept_columns: list[int]

    def on(self, newdata: UserData) -> tuple[Floats, pd.Index]:
        """Return the (coefficients, n) design of new rows, and their index."""
        table = open_table(newdata)
        values = [variable.read(table) for variable in self.variables]

        with_unseen_levels = []
        for place, variable in enumerate(self.variables):
            name = variable.term.text
            x = values[place]
            if variable.levels is None:
                values[place] = infinities_as_missing(x, pd.Index([name] * len(x)))
            elif (x == UNSEEN).any():
                with_unseen_levels.append(name)
                values[place] = np.where(x == UNSEEN, 0.0, x)
        if with_unseen_levels:
            warn(
                f"The new data has levels of {listing(with_unseen_levels)} that training did not. "
                "They count as the first level."
            )
        return self.design(values, len(table)), table.frame.index

    def design(self, values: Sequence[Floats], n: int) -> Floats:
        """Multiply out the variables' values. The first variable's columns vary fastest."""
        intercept = np.ones((1, n))
        blocks = [intercept]
        for product in self.products:
            block = intercept
            for place, contrasts in product:
                x = values[place]
                if contrasts is not None:
                    x = _apply_contrasts(x[0], contrasts)
                # Every column of x, times every column of the product so far.
                block = (x[:, np.newaxis] * block).reshape(-1, n)
            blocks.append(block)
        return np.vstack(blocks)[self.kept_columns]


def _apply_contrasts(codes: Floats, contrasts: Floats) -> Floats:
    """Turn a factor's (n,) codes into its (columns, n) contrasts, with NaN where it is missing."""
    missing = np.isnan(codes)
    levels = np.where(missing, 0, codes).astype(int)
    return np.where(missing, np.nan, contrasts[levels].T)


class TrainingDesign(NamedTuple):
    """A regression's design on the training rows."""

    builder: ModelMatrix
    design: Floats  # (coefficients, complete rows)
    names: tuple[Hashable, ...]  # of the coefficients
    complete: Flags  # which of the response's rows have every variable


def model_matrix(reading: FormulaReading) -> TrainingDesign:
    """Build the design of a formula's right side, on the rows that have all of its variables."""
    # 1. Evaluate each variable once, however many terms use it.
    factors_by_term = [reading.factors_of(term) for term in reading.sides.terms]
    factors = list(dict.fromkeys(itertools.chain.from_iterable(factors_by_term)))
    variables = []
    values = []
    for factor in factors:
        variable, x = _read_training_variable(factor, reading)
        variables.append(variable)
        values.append(x[:, reading.response.rows])
    reading.finish()

    # 2. Keep the complete rows, and the levels that occur in them.
    complete = _complete_rows(variables, values, len(reading.response))
    for place, variable in enumerate(variables):
        variables[place], values[place] = _drop_empty_levels(variable, values[place][:, complete])

    # 3. Choose each term's columns.
    terms = []
    for of_term in factors_by_term:
        terms.append([factors.index(factor) for factor in of_term])
    builder, names = _choose_columns(terms, variables, values)
    design = builder.design(values, int(complete.sum()))
    return TrainingDesign(builder, design, names, complete)


def _evaluate(term: SimpleTerm, table: Table) -> Evaluated:
    """Evaluate a term. Unlike a screen's feature, it may give a frame of several columns."""
    if isinstance(term, Expression):
        return term.evaluate(table, wide=True)
    return term.evaluate(table)


def _read_training_variable(term: SimpleTerm, reading: FormulaReading) -> tuple[Variable, Floats]:
    """Learn what a variable holds, and return its (k, n) values on all rows of the table."""
    values, has_undefined = _evaluate(term, reading.table)
    if has_undefined:
        reading.undefined.append(term.text)
    if isinstance(values, pd.DataFrame):
        return Variable(term, levels=None, is_boolean=False), values.to_numpy(float).T

    # Who writes C(site) wants a factor, however many levels it has.
    asked_for = isinstance(term, Expression) and isinstance(values.dtype, pd.CategoricalDtype)
    column = read_column(values, term.text, any_number_of_levels=asked_for)
    if column.unusable:
        raise ScreenError(f"{quoted(term.text)} cannot be used ({column.unusable}).")
    if column.levels is not None:
        warn_of_look_alikes({term.text: column.levels})

    is_boolean = pd.api.types.infer_dtype(values) == "boolean"
    levels = pd.Index([False, True], dtype=object) if is_boolean else column.levels
    return Variable(term, levels, is_boolean), column.values[np.newaxis]


def _complete_rows(variables: list[Variable], values: list[Floats], n: int) -> Flags:
    """Flag the rows in which every variable is finite, and warn of the others."""
    complete = np.ones(n, bool)
    incomplete_variables = []
    for variable, x in zip(variables, values, strict=True):
        finite = np.isfinite(x).all(axis=0)
        complete &= finite
        if not finite.all():
            incomplete_variables.append(variable.term.text)

    if incomplete_variables:
        dropped = int(np.count_nonzero(~complete))
        warn(
            f"Dropped {counted(dropped, 'row')} with a missing value or an infinite value in "
            f"{listing(incomplete_variables)}."
        )
    if not complete.any():
        raise ScreenError("No row has all of the terms. Impute them, or use fewer.")
    return complete


def _drop_empty_levels(variable: Variable, x: Floats) -> tuple[Variable, Floats]:
    """Keep the levels of a factor that occur in `x`, and number them afresh."""
    if variable.levels is None or variable.is_boolean:
        return variable, x
    used, codes = np.unique(x[0], return_inverse=True)
    levels = variable.levels[used.astype(int)]
    return variable._replace(levels=levels), codes[np.newaxis].astype(float)


def _choose_columns(
    terms: list[list[int]], variables: list[Variable], values: list[Floats]
) -> tuple[ModelMatrix, tuple[Hashable, ...]]:
    """Choose each term's columns, and name them. A term lists the places of its variables."""
    uses = Counter(itertools.chain.from_iterable(terms))
    products: list[Product] = []
    names: list[Hashable] = ["Intercept"]
    kept_columns = [0]

    for term, codings in zip(terms, _ask_patsy(terms, variables, values), strict=True):
        if _is_only_crossed(term, variables, uses):
            cells = _cells(term, variables, values)
            products.append(cells.indicators)
            kept_columns += [len(names) + place for place in cells.kept]
            names += cells.names
            continue
        for coding in codings:
            products.append(_product_of(coding))
            new_names = _column_names(coding, variables, values)
            kept_columns += range(len(names), len(names) + len(new_names))
            names += new_names

    kept_names = tuple(names[place] for place in kept_columns)
    return ModelMatrix(variables, products, kept_columns), kept_names


def _is_only_crossed(term: list[int], variables: list[Variable], uses: Counter[int]) -> bool:
    """Tell whether a term crosses factors that no other term uses, with no contrasts chosen."""
    if len(term) == 1:
        return False
    for place in term:
        variable = variables[place]
        if variable.levels is None or uses[place] > 1 or _chosen_contrast(variable) is not None:
            return False
    return True


def _chosen_contrast(variable: Variable) -> object:
    """Return the second argument of ``C(x, ...)``, or None if there is none."""
    if isinstance(variable.term, Expression):
        return variable.term.contrast
    return None


def _levels_of(factor: Variable) -> pd.Index:
    assert factor.levels is not None
    return factor.levels


class _Cells(NamedTuple):
    """The combinations of some factors' levels. The first factor's levels vary fastest."""

    indicators: Product  # a 0/1 column for every cell
    names: list[str]
    kept: list[int]  # the cells that occur, in order of name, but for the first: the reference


def _cells(term: list[int], variables: list[Variable], values: list[Floats]) -> _Cells:
    """Code factors that appear only crossed as one factor, whose levels are their cells."""
    levels = [_levels_of(variables[place]) for place in term]
    sizes = [len(of_factor) for of_factor in levels]
    labels = _crossed_labels([list(map(str, of_factor)) for of_factor in levels])

    codes = np.array([values[place][0] for place in term], int)
    cell_of_row = np.ravel_multi_index(tuple(codes), sizes, order="F")
    occurring = sorted(np.unique(cell_of_row).tolist(), key=lambda cell: labels[cell])

    text = ":".join(variables[place].term.text for place in term)
    return _Cells(
        indicators=[(place, np.eye(size)) for place, size in zip(term, sizes, strict=True)],
        names=[f"{text}[{label}]" for label in labels],
        kept=occurring[1:],
    )


def _crossed_labels(labels: list[list[str]]) -> list[str]:
    """Join one label from each list with colons, in every way. The first list varies fastest."""
    # itertools.product varies its last argument fastest, so the lists go in backwards.
    backwards = itertools.product(*reversed(labels))
    return [":".join(reversed(combination)) for combination in backwards]


def _ask_patsy(
    terms: list[list[int]], variables: list[Variable], values: list[Floats]
) -> list[list[_Coding]]:
    """Find the products that code each term, so that no column repeats another term's."""
    import patsy

    # patsy needs only to see each variable's kind, so it gets one row, named by their places.
    one_row = {}
    for place, variable in enumerate(variables):
        levels = variable.levels
        if levels is None:
            one_row[str(place)] = values[place][:, :1].T
        else:
            contrast = _chosen_contrast(variable)
            one_row[str(place)] = patsy.builtins.C([levels[0]], contrast, list(levels))

    patsy_terms = []
    for term in terms:
        patsy_terms.append(patsy.Term([patsy.LookupFactor(str(place)) for place in term]))
    model = [patsy.INTERCEPT, *patsy_terms]
    try:
        (description,) = patsy.design_matrix_builders([model], lambda: iter([one_row]), 0)
    except (patsy.PatsyError, ValueError) as error:
        raise ScreenError(
            f"The contrasts cannot be made ({error}). Check that a reference level is among the "
            "levels of the complete rows."
        ) from None

    codings_by_term = []
    for patsy_term in patsy_terms:
        codings: list[_Coding] = []
        for product in description.term_codings[patsy_term]:
            contrasts = product.contrast_matrices
            codings.append({int(each.name()): contrasts.get(each) for each in product.factors})
        codings_by_term.append(codings)
    return codings_by_term


def _product_of(coding: _Coding) -> Product:
    """Keep the plain arrays of one of patsy's products."""
    product: Product = []
    for place, contrasts in coding.items():
        product.append((place, None if contrasts is None else contrasts.matrix))
    return product


def _column_names(
    coding: _Coding, variables: list[Variable], values: list[Floats]
) -> Sequence[Hashable]:
    """Name a product's columns, as in ``stage[II]:age``."""
    factors = [variables[place] for place, contrasts in coding.items() if contrasts is not None]
    has_numbers = len(factors) < len(coding)
    all_binary = all(len(_levels_of(factor)) == 2 for factor in factors)

    labels = []
    for place, contrasts in coding.items():
        variable = variables[place]
        if contrasts is None:
            width = len(values[place])
            suffixes = [f"[{column}]" for column in range(width)] if width > 1 else [""]
        elif _is_indicator(contrasts) and (variable.is_boolean or (has_numbers and all_binary)):
            # Such a factor reads as a number, 0 or 1, so "age:sex" needs no level.
            suffixes = [""]
        else:
            suffixes = [suffix.replace("[T.", "[", 1) for suffix in contrasts.column_suffixes]

        if len(coding) == 1 and suffixes == [""] and isinstance(variable.term, ColumnName):
            return [variable.term.label]  # a plain column keeps its label, which may be no text
        labels.append([variable.term.text + suffix for suffix in suffixes])
    return _crossed_labels(labels)


def _is_indicator(contrasts: _Contrasts) -> bool:
    """Tell whether the contrasts are one column, with 0 for one level and 1 for the next."""
    return contrasts.matrix.tolist() == [[0], [1]]
