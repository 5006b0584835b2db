"""Read the two sides of a formula, and expand the right one into terms.

The right side has R's grammar. Each rule is a method of `Parser`, and binds more tightly than the
one above it::

    sum          product + product - product ...
    product      interaction * interaction ...     a*b is a + b + a:b
    interaction  power : power ...
    power        atom ** number                    (a + b)**2 is a + b + a:b
    atom         ( sum ), the dot, a column, or an expression such as log(x)
"""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from qascreen.errors import ScreenError
from qascreen.inputs.formula.expressions import Expression
from qascreen.inputs.formula.names import GROUPINGS, Factor, FactorReader
from qascreen.inputs.formula.response import is_surv_call, read_left_side
from qascreen.inputs.formula.scope import Scope
from qascreen.inputs.formula.tokens import Formula
from qascreen.inputs.tables.table import Table

# A short formula can expand to more terms than memory holds. These limits stop it early.
MAX_COMPUTED_TERMS = 50_000  # expressions and interactions, each of which is held in memory
MAX_PRODUCTS = 4 * MAX_COMPUTED_TERMS  # pairs of terms crossed, of which many give the same term
MAX_WORK = 5_000_000  # terms and factors handled in all, beyond the passes below
FREE_PASSES = 10  # over all the columns, so that a very wide frame can still use the dot
MAX_EXPONENT = 1e9  # after **; anything larger is a mistake
MAX_ORDER_COUNTED = 20  # the interactions up to this order already exceed the limit

MAX_TOKENS_IN_NAME = 11  # a column's name such as HLA-DRB1-2 is recognised up to this length

Term = Factor | frozenset[Factor]  # a factor, or the interaction of several
Terms = dict[Term, None]  # an ordered set


class Sides(NamedTuple):
    """A parsed formula."""

    response: dict[str, Factor]  # by the names of `Surv`'s arguments
    survival: bool  # the response is written as Surv(...)
    strata: list[Factor]
    cluster: list[Factor]
    terms: list[Term]
    factors: dict[Factor, int]  # their order of first mention, which orders an interaction's label
    removed: list[int]  # the columns that a minus takes out


class Parser:
    """Reads one formula, or one term, by recursive descent. `place` is the next token to read."""

    def __init__(self, text: str, table: Table, scope: Scope) -> None:
        self.formula = Formula(text)
        self.tokens = self.formula.tokens
        self.table = table
        self.scope = scope
        self.reader = FactorReader(self.formula, table, scope)
        self.place = 0
        self.end = len(self.tokens) - 1  # the place of the token that marks the end

        self.in_response: set[int] = set()  # the positions of the response's columns
        # Each factor maps to its first mention, so that equal expressions are trained as one.
        self.mentioned: dict[Factor, Factor] = {}
        self.groupings: dict[str, list[Factor]] = {name: [] for name in GROUPINGS}
        self.removed: list[int] = []

        self.work_left = MAX_WORK + FREE_PASSES * len(table.labels)
        self.products_left = MAX_PRODUCTS

    def parse(self, may_be_empty: bool = False, spent: Collection[int] = ()) -> Sides:
        """Read the whole formula.

        `spent` holds the positions of columns that the design uses, such as case weights. The dot
        leaves them out, as it does the columns of the response, the strata and the cluster.
        """
        tilde = self._find_tilde()
        self._refuse_unquoted_names()
        self._refuse_too_many_expressions(tilde + 1)

        response = read_left_side(self.reader, tilde)
        self.in_response = _columns_of(response.values())
        self.place = tilde + 1
        terms = self._sum(self.end)

        strata = self.groupings["strata"]
        cluster = self.groupings["cluster"]
        for position in _columns_of([*spent, *strata, *cluster]):
            if position not in self.mentioned:  # a column that is named as a term stays one
                terms.pop(position, None)

        self._refuse_response_among(terms)
        if not terms and not may_be_empty:
            message = "The formula leaves no features to screen."
            raise self.formula.error(message, tilde + 1, self.place)
        return Sides(
            response=response,
            survival=is_surv_call(self.formula, tilde),
            strata=strata,
            cluster=cluster,
            terms=list(terms),
            factors={factor: order for order, factor in enumerate(self.mentioned)},
            removed=self.removed,
        )

    def whole_factor(self) -> Factor:
        """Read text that is one column or one expression."""
        return self.reader.read(0, self.end)

    def whole_term(self) -> Term:
        """Read text that is one factor, or the interaction of some."""
        term, *others = self._sum(self.end)
        if others:
            raise self.formula.error("Write one term here, and list the others beside it.", 0)
        return term

    # Checks of the whole formula

    def _find_tilde(self) -> int:
        tildes = self.formula.tildes
        if not tildes or tildes[0] == 0:
            raise self.formula.error(
                "The formula needs a response, a ~ and features, as in 'y ~ .' or "
                "'Surv(time, status) ~ .'.",
                0,
            )
        if len(tildes) > 1:
            raise self.formula.error("A formula has one ~. Remove this one.", tildes[1])
        return tildes[0]

    def _refuse_unquoted_names(self) -> None:
        """Stop at text such as NKX2-1 that is both a column's name and formula syntax."""
        tokens = self.tokens
        for first in range(self.end - 2):
            if tokens[first + 1].text not in ("-", ":", "/") or tokens[first].kind != "word":
                continue
            # Words and symbols alternate, so such a name has 3, 5, 7, ... tokens.
            last_stop = min(first + MAX_TOKENS_IN_NAME, self.end)
            for stop in range(first + 3, last_stop + 1, 2):
                name = self.formula.excerpt(first, stop)
                if self.table.find(name) is not None:
                    message = f"A column is named {name!r}. Write it in backticks: `{name}`."
                    raise self.formula.error(message, first, stop)

    def _refuse_too_many_expressions(self, first: int) -> None:
        """Count the distinct calls from `first` on before any is built, which is the slow part."""
        closing = self.formula.closing
        if len(closing) <= MAX_COMPUTED_TERMS:
            return
        calls = set()
        place = first
        while place < self.end:
            if place in closing and self.tokens[place - 1].kind == "word":
                calls.add(self.formula.excerpt(place - 1, closing[place] + 1))
                place = closing[place]
            place += 1
        if len(calls) > MAX_COMPUTED_TERMS:
            raise self._too_many_terms(first)

    def _refuse_response_among(self, terms: Terms) -> None:
        on_both_sides = [position for position in self.in_response if position in terms]
        if on_both_sides:
            label = self.table.labels[min(on_both_sides)]
            raise ScreenError(
                f"Column {label!r} is part of the response, so it cannot be a feature too. Take "
                "it off the right of the ~."
            )

    # The grammar

    def _next_is(self, *texts: str) -> bool:
        return self.tokens[self.place].text in texts

    def _sum(self, stop: int) -> Terms:
        """Read terms that are added or taken out, up to the place `stop`."""
        terms: Terms = {}
        while True:
            is_minus = self._next_is("-")
            if self._next_is("+", "-"):
                self.place += 1

            if self._next_is_intercept():
                self._read_intercept(is_minus)
            elif is_minus:
                self._remove_product(terms)
            elif self._next_is_grouping():
                self._read_grouping()
            elif terms:
                terms.update(self._product())
            else:
                terms = self._product()  # which spares copying the thousands that a dot gives

            if self.place == stop:
                return terms
            if not self._next_is("+", "-"):
                raise self._unexpected_token()

    def _next_is_intercept(self) -> bool:
        text = self.tokens[self.place].text
        return text in ("0", "1") and self.table.find(text) is None

    def _read_intercept(self, is_minus: bool) -> None:
        """Pass over ``+ 1`` and ``- 0``, and refuse ``- 1`` and ``+ 0``."""
        removes_intercept = self._next_is("1") if is_minus else self._next_is("0")
        if removes_intercept:
            message = "Every fit has an intercept, which cannot be removed. Leave this out."
            raise self.formula.error(message, self.place)
        self.place += 1

    def _remove_product(self, terms: Terms) -> None:
        """Read what follows a minus, and take it out of `terms`."""
        first = self.place
        for term in self._product():
            if isinstance(term, Expression) and term not in terms:
                # It is most likely a misspelt column that happens to be a variable's name.
                raise self.formula.error(self.table.no_such_column(term.text), first)
            terms.pop(term, None)
            if isinstance(term, int):
                self.removed.append(term)

    def _next_is_grouping(self) -> bool:
        """Tell whether ``strata(`` or ``cluster(`` is next, and is no function of the user's."""
        name = self.tokens[self.place].text
        if name not in GROUPINGS or self.tokens[self.place + 1].text != "(":
            return False
        return not callable(self.scope.get(name))

    def _read_grouping(self) -> None:
        """Read ``strata(...)`` or ``cluster(...)``, which gives no term."""
        first = self.place
        name = self.tokens[first].text
        positional, named = self.formula.arguments(opening=first + 1)
        self.place = self.formula.place_after(first + 1)

        stands_alone = self._next_is("+", "-", ")") or self.place == self.end
        if named or not positional or not stands_alone:
            raise self.formula.error(GROUPINGS[name], first, self.place)
        if name == "cluster" and self.groupings["cluster"]:
            message = "A formula has one cluster(). Name the widest unit, such as the family."
            raise self.formula.error(message, first, self.place)
        for span in positional:
            self.groupings[name].append(self.reader.read(span.first, span.stop))

    def _unexpected_token(self) -> ScreenError:
        if self.tokens[self.place].kind == "symbol" and not self._next_is(",", "("):
            message = "Formulas know + - * : and **. For arithmetic or a comparison, use I(...)."
        else:
            message = "Join terms with +. A name with spaces in it needs backticks."
        return self.formula.error(message, self.place)

    def _product(self) -> Terms:
        first = self.place
        terms = self._interaction()
        while self._next_is("*"):
            self.place += 1
            right = self._interaction()
            crossed = self._cross(terms, right, first)
            terms = terms | right | crossed
        return terms

    def _interaction(self) -> Terms:
        first = self.place
        terms = self._power()
        while self._next_is(":"):
            self.place += 1
            right = self._power()
            terms = self._cross(terms, right, first)
        return terms

    def _power(self) -> Terms:
        first = self.place
        base = self._atom()
        if not self._next_is("**", "^"):
            return base
        if len(base) == 1:
            raise self.formula.error(
                "In a formula, ** crosses the terms of a sum. For a power, write I(x**2).",
                self.place,
            )
        highest_order = min(self._read_exponent(), len(base))
        orders_counted = range(2, min(highest_order, MAX_ORDER_COUNTED) + 1)
        n_interactions = sum(math.comb(len(base), order) for order in orders_counted)
        if n_interactions > MAX_COMPUTED_TERMS:
            raise self._too_many_terms(first)

        # Each order comes from crossing the one before it with the base.
        terms = base
        last_order = base
        for _ in range(highest_order - 1):
            crossed = self._cross(last_order, base, first)
            last_order = {term: None for term in crossed if term not in terms}
            terms = terms | last_order
        return terms

    def _read_exponent(self) -> int:
        """Read ``**`` and the whole number after it."""
        text = self.tokens[self.place + 1].text
        is_whole_number = text.isascii() and text.isdigit()
        # int() would refuse text of thousands of digits, which float() reads as infinite.
        if not (is_whole_number and 0 < float(text) < MAX_EXPONENT):
            raise self.formula.error("** takes a whole number, as in (a + b + c)**2.", self.place)
        self.place += 2
        return int(float(text))

    def _atom(self) -> Terms:
        first = self.place
        token = self.tokens[first]
        self.place += 1
        if token.text == "(":
            terms = self._sum(self.formula.closing[first])
            self.place += 1
        elif token.text == ".":
            terms = dict.fromkeys(self.table.dotted)
            for position in self.in_response:
                terms.pop(position, None)
        elif token.kind in ("symbol", "end"):
            message = "A term is missing here. Write a column's name, or '.'."
            raise self.formula.error(message, first)
        else:
            return {self._factor(first): None}
        self._count_work(len(terms), first)
        return terms

    def _factor(self, first: int) -> Factor:
        """Read the token at `first`, with any calls, subscripts and attributes that follow it."""
        while self._next_is("(", "[") or self._next_is_attribute():
            self.place = self.formula.place_after(self.place)
        factor = self.reader.read(first, self.place)
        return self.mentioned.setdefault(factor, factor)

    def _next_is_attribute(self) -> bool:
        """Tell whether a word such as ``.abs`` comes next, with no space before it."""
        token = self.tokens[self.place]
        if token.kind != "word" or not token.text.startswith("."):
            return False
        return token.start == self.tokens[self.place - 1].stop

    # Expanding, within the limits. `first` is where an error should start pointing.

    def _cross(self, left: Terms, right: Terms, first: int) -> Terms:
        """Form the interaction of every term on the left with every term on the right."""
        self.products_left -= len(left) * len(right)
        if self.products_left < 0:
            raise self._too_many_terms(first)
        crossed: Terms = {}
        for left_term in left:
            for right_term in right:
                factors = _factors_of(left_term) | _factors_of(right_term)
                self._count_work(len(factors), first)
                term = factors if len(factors) > 1 else next(iter(factors))  # a:a is just a
                crossed[term] = None
        return crossed

    def _count_work(self, amount: int, first: int) -> None:
        self.work_left -= amount
        if self.work_left < 0:
            raise self._too_many_terms(first)

    def _too_many_terms(self, first: int) -> ScreenError:
        return self.formula.error(
            f"This expands to too many terms: the limit is {MAX_COMPUTED_TERMS:,} besides plain "
            "columns. Screen the columns first, then the interactions of those kept.",
            first,
            self.place,
        )


def _factors_of(term: Term) -> frozenset[Factor]:
    return term if isinstance(term, frozenset) else frozenset([term])


def _columns_of(factors: Iterable[Factor]) -> set[int]:
    """Collect the positions of all the columns that some factors use."""
    positions = set()
    for factor in factors:
        if isinstance(factor, Expression):
            positions.update(factor.positions)
        else:
            positions.add(factor)
    return positions
