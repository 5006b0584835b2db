"""Read the two sides of a formula, and expand the right one into terms."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from qascreen.errors import ScreenError
from qascreen.inputs.formula.expressions import Expression
from qascreen.inputs.formula.names import GROUPINGS, is_numeral, required_column
from qascreen.inputs.formula.tokens import Formula
from qascreen.inputs.outcome.surv import PARTS, check_surv_type
from qascreen.inputs.tables.table import Table

MAX_COMPUTED_TERMS = 50_000  # expressions and interactions, each of which is held in memory
MAX_WORK = 5_000_000  # terms handled while expanding, beyond a few passes over the columns

Factor = int | Expression  # a column's position, or an expression
Term = Factor | frozenset[Factor]  # a factor, or the interaction of several
Terms = dict[Term, None]  # an ordered set
Span = tuple[int, int]  # of tokens


class Sides(NamedTuple):
    """A parsed formula."""

    response: dict[str, Factor]  # by the names of `Surv`'s arguments
    survival: bool
    strata: list[Factor]
    cluster: list[Factor]
    terms: list[Term]
    factors: dict[Factor, int]  # their order of first mention, which orders an interaction's label
    removed: list[int]  # the columns that a minus takes out


class Parser:
    """Recursive descent over R's operators: ``+ -``, then ``*``, then ``:``, then ``**``."""

    def __init__(self, text: str, table: Table, scope: Mapping[str, Any]) -> None:
        self.formula, self.table, self.scope = Formula(text), table, scope
        self.tokens = self.formula.tokens
        self.place = 0
        self.in_response: set[int] = set()
        self.factors: dict[Factor, Factor] = {}
        self.grouping: dict[str, list[Factor]] = {name: [] for name in GROUPINGS}
        self.removed: list[int] = []
        self.work_left = MAX_WORK + 10 * len(table.labels)
        self.products_left = 4 * MAX_COMPUTED_TERMS

    def parse(self, may_be_empty: bool = False, spent: Collection[int] = ()) -> Sides:
        """Read the whole formula. ``.`` leaves out the columns that are `spent` on the design."""
        formula, tildes = self.formula, self.formula.tildes
        if not tildes or tildes[0] == 0:
            raise formula.error(
                "The formula needs a response, a ~ and features, as in 'y ~ .' or "
                "'Surv(time, status) ~ .'.",
                0,
            )
        if len(tildes) > 1:
            raise formula.error("A formula has one ~. Remove this one.", tildes[1])
        self._refuse_unquoted_names()
        self._refuse_too_many_expressions(tildes[0] + 1)
        response, survival = self._response(tildes[0])
        for factor in response.values():
            if isinstance(factor, Expression):
                self.in_response |= factor.positions
            else:
                self.in_response.add(factor)
        self.place = tildes[0] + 1
        terms = self._sum(len(self.tokens) - 1)
        strata, cluster = (self.grouping[name] for name in GROUPINGS)
        grouped = (getattr(factor, "positions", [factor]) for factor in strata + cluster)
        for position in set(spent).union(*grouped) - self.factors.keys():
            terms.pop(position, None)
        for position in self.in_response & terms.keys():
            raise ScreenError(
                f"Column {self.table.labels[position]!r} is part of the response, so it cannot be "
                "a feature too. Take it off the right of the ~."
            )
        if not terms and not may_be_empty:
            raise formula.error(
                "The formula leaves no features to screen.", tildes[0] + 1, self.place
            )
        mention = {factor: place for place, factor in enumerate(self.factors)}
        return Sides(response, survival, strata, cluster, list(terms), mention, self.removed)

    def whole_factor(self) -> Factor:
        """Read text that is one column or one expression."""
        return self._factor(0, len(self.tokens) - 1)

    def whole_term(self) -> Term:
        """Read text that is one factor, or the product of some."""
        first, *others = self._sum(len(self.tokens) - 1)
        if others:
            raise self.formula.error("Write one term here, and list the others beside it.", 0)
        return first

    def _refuse_unquoted_names(self) -> None:
        """Stop at text such as NKX2-1 that is both a column's name and formula syntax."""
        tokens = self.tokens
        for place in range(len(tokens) - 3):
            if tokens[place + 1].text in ("-", ":", "/") and tokens[place].kind == "word":
                for stop in range(place + 3, min(place + 12, len(tokens)), 2):
                    name = self.formula.excerpt(place, stop)
                    if self.table.find(name) is not None:
                        message = f"A column is named {name!r}. Write it in backticks: `{name}`."
                        raise self.formula.error(message, place, stop)

    def _refuse_too_many_expressions(self, first: int) -> None:
        """Count the calls before any is built, which is the slow part."""
        calls, place, closing = set(), first, self.formula.closing
        while len(closing) > MAX_COMPUTED_TERMS and place < len(self.tokens):
            if place in closing and self.tokens[place - 1].kind == "word":
                calls.add(self.formula.excerpt(place - 1, closing[place] + 1))
                place = closing[place]
            place += 1
        if len(calls) > MAX_COMPUTED_TERMS:
            raise self._too_many(first)

    def _response(self, stop: int) -> tuple[dict[str, Factor], bool]:
        first = self.tokens[0]
        is_surv = first.kind == "word" and first.text.rpartition(".")[2] == "Surv"
        if not (is_surv and self.formula.closing.get(1) == stop - 1):
            for place in self._outside_brackets(0, stop):
                # R would add the columns up; patsy would make two responses.
                if self.tokens[place].text in ("+", ","):
                    raise self.formula.error(
                        "There can be one response only. Write I(a + b) for a sum, or "
                        "Surv(time, status) for a censored time.",
                        place,
                    )
            return {"time": self._factor(0, stop)}, False

        spans, named = self._arguments(1)
        try:
            if "type" in named:
                check_surv_type(self.formula.excerpt(*named.pop("type")).strip("'\""))
        except ScreenError as error:
            raise self.formula.error(str(error), 0, stop) from None
        # R's names, where the entry is `time` and the exit `time2`, or else this package's.
        as_in_r = "entry" not in named and len(spans) + len(named.keys() - {"competing"}) == 3
        order = ["time", "time2", "event"] if as_in_r else ["time", "event"]
        free = [key for key in order if key not in named]
        named |= zip(free, spans, strict=False)
        if as_in_r and set(order) <= set(named):
            named["entry"], named["time"] = named["time"], named.pop("time2")
        if "time" not in named:
            raise self.formula.error("Surv needs a time. Write Surv(time, status).", 0, stop)
        if len(spans) > len(free) or named.keys() - set(PARTS):
            raise self.formula.error(
                "Write Surv(time, status) or Surv(entry, time, status), with competing= if there "
                "are competing events.",
                0,
                stop,
            )
        if is_numeral(self.formula.excerpt(*named["time"])) and "event" in named:
            status = self.formula.excerpt(*named["event"])
            raise self.formula.error(
                f"For matched sets that share one time, write Surv(0 * ({status}) + 1, {status}), "
                "with + strata() on the right.",
                *named["time"],
            )
        return {key: self._factor(*span) for key, span in named.items()}, True

    def _arguments(self, opening: int) -> tuple[list[Span], dict[str, Span]]:
        """Find the positional and the named arguments of a call."""
        spans: list[Span] = []
        named: dict[str, Span] = {}
        stop = self.formula.closing[opening]
        inside = self._outside_brackets(opening + 1, stop)
        commas = [at for at in inside if self.tokens[at].text == ","]
        for before, end in zip([opening, *commas], [*commas, stop], strict=True):
            if end - before > 2 and self.tokens[before + 2].text == "=":
                if named.setdefault(self.tokens[before + 1].text, (before + 3, end))[1] != end:
                    raise self.formula.error("This argument is given twice.", before + 1)
            elif end - before > 1:
                spans.append((before + 1, end))
        return spans, named

    def _is_grouping(self) -> bool:
        called = self._next_is(*GROUPINGS) and self.tokens[self.place + 1].text == "("
        return called and not callable(self.scope.get(self.tokens[self.place].text))

    def _read_grouping(self) -> None:
        name, (spans, named) = self.tokens[self.place].text, self._arguments(self.place + 1)
        first, self.place = self.place, self.formula.closing[self.place + 1] + 1
        if named or not spans or not self._next_is("+", "-", "", ")"):
            raise self.formula.error(GROUPINGS[name], first, self.place)
        if name == "cluster" and self.grouping[name]:
            message = "A formula has one cluster(). Name the widest unit, such as the family."
            raise self.formula.error(message, first, self.place)
        self.grouping[name] += [self._factor(*span) for span in spans]

    def _outside_brackets(self, place: int, stop: int) -> list[int]:
        places = []
        while place < stop:
            places.append(place)
            place = self.formula.closing.get(place, place) + 1
        return places

    def _factor(self, first: int, stop: int) -> Factor:
        if stop <= first:
            raise self.formula.error("A value is missing here.", first)
        if stop - first == 1:
            kind, text, _ = self.tokens[first]
            if kind == "name":
                return required_column(self.formula, first, self.table)
            if kind == "string" or is_numeral(text):
                name = text.strip("'\"")
                raise self.formula.error(
                    f"This is a constant. For a column of that name, write `{name}`.", first
                )
            if (position := self.table.find(text)) is not None:
                return position
            if not text.replace(".", "_").isidentifier() or text.startswith("."):
                raise self.formula.error(self.table.no_such_column(text), first)
        return Expression(self.formula, first, stop, self.table, self.scope)

    def _next_is(self, *symbols: str) -> bool:
        return self.tokens[self.place].text in symbols

    def _sum(self, stop: int) -> Terms:
        terms: Terms = {}
        while True:
            removing = self._next_is("-")
            self.place += self._next_is("+", "-")
            first = self.place
            if self._is_intercept():
                if removing == (self.tokens[first].text == "1"):
                    raise self.formula.error(
                        "Every fit has an intercept, which cannot be removed. Leave this out.",
                        first,
                    )
                self.place += 1
            elif self._is_grouping() and not removing:
                self._read_grouping()
            elif removing:
                for term in self._product():
                    if isinstance(term, Expression) and term not in terms:
                        raise self.formula.error(self.table.no_such_column(term.text), first)
                    terms.pop(term, None)
                    if isinstance(term, int):
                        self.removed.append(term)
            elif terms:
                terms.update(self._product())
            else:
                terms = self._product()
            if self.place == stop:
                return terms
            if not self._next_is("+", "-"):
                raise self._unexpected()

    def _is_intercept(self) -> bool:
        text = self.tokens[self.place].text
        return text in ("0", "1") and self.table.find(text) is None

    def _unexpected(self) -> ScreenError:
        if self.tokens[self.place].kind == "symbol" and not self._next_is(",", "("):
            message = "Formulas know + - * : and **. For arithmetic or a comparison, use I(...)."
        else:
            message = "Join terms with +. A name with spaces in it needs backticks."
        return self.formula.error(message, self.place)

    def _product(self) -> Terms:
        first, terms = self.place, self._interaction()
        while self._next_is("*"):
            self.place += 1
            right = self._interaction()
            terms = terms | right | self._cross(terms, right, first)
        return terms

    def _interaction(self) -> Terms:
        first, terms = self.place, self._power()
        while self._next_is(":"):
            self.place += 1
            terms = self._cross(terms, self._power(), first)
        return terms

    def _power(self) -> Terms:
        first, base = self.place, self._atom()
        if not self._next_is("**", "^"):
            return base
        exponent = self.tokens[self.place + 1].text
        if len(base) == 1:
            raise self.formula.error(
                "In a formula, ** crosses the terms of a sum. For a power, write I(x**2).",
                self.place,
            )
        if not (exponent.isascii() and exponent.isdigit() and 0 < float(exponent) < 1e9):
            raise self.formula.error("** takes a whole number, as in (a + b + c)**2.", self.place)
        self.place += 2
        order = min(int(float(exponent)), len(base))
        if sum(math.comb(len(base), k) for k in range(2, min(order, 20) + 1)) > MAX_COMPUTED_TERMS:
            raise self._too_many(first)
        terms = newest = base
        for _ in range(order - 1):
            newest = {t: None for t in self._cross(newest, base, first) if t not in terms}
            terms = terms | newest
        return terms

    def _cross(self, left: Terms, right: Terms, first: int) -> Terms:
        self.products_left -= len(left) * len(right)
        if self.products_left < 0:
            raise self._too_many(first)
        products = (_factors_of(a) | _factors_of(b) for a in left for b in right)
        crossed: Terms = {}
        for product in products:
            crossed[product if len(product) > 1 else next(iter(product))] = None
            self._spend(len(product), first)
        return crossed

    def _spend(self, work: int, first: int) -> None:
        self.work_left -= work
        if self.work_left < 0:
            raise self._too_many(first)

    def _too_many(self, first: int) -> ScreenError:
        return self.formula.error(
            f"This expands to too many terms: the limit is {MAX_COMPUTED_TERMS:,} besides plain "
            "columns. Screen the columns first, then the interactions of those kept.",
            first,
            self.place,
        )

    def _atom(self) -> Terms:
        first, closing = self.place, self.formula.closing
        token = self.tokens[first]
        self.place += 1
        if token.text == "(":
            terms = self._sum(closing[first])
            self.place += 1
        elif token.text == ".":
            terms = dict.fromkeys(self.table.dotted)
            for position in self.in_response:
                terms.pop(position, None)
        elif token.kind in ("symbol", "end"):
            raise self.formula.error(
                "A term is missing here. Write a column's name, or '.'.", first
            )
        else:
            while self._next_is("(", "[") or self._is_attribute():
                self.place = closing.get(self.place, self.place) + 1
            factor = self._factor(first, self.place)
            return {self.factors.setdefault(factor, factor): None}
        self._spend(len(terms), first)
        return terms

    def _is_attribute(self) -> bool:
        token, before = self.tokens[self.place], self.tokens[self.place - 1]
        return token.kind == "word" and token.text.startswith(".") and token.start == before.stop


def _factors_of(term: Term) -> frozenset[Factor]:
    return term if isinstance(term, frozenset) else frozenset([term])
