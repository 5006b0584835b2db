"""Split a formula into tokens, and point at the one at fault.

patsy's parser has no ``.``, no backticks and no dotted names, and overflows the stack at a few
hundred terms. So formulas are read by this package, and patsy lends only its functions.

A "place" is a token's position in the list of tokens.
"""

import ast
import re
from typing import NamedTuple

from qascreen.errors import ScreenError

MAX_LENGTH = 2_000_000  # characters, so that any formula is read within seconds
MAX_NESTING = 50  # the parser recurses into brackets, and must stay within Python's stack

# An error shows only the part of a long formula that is near the fault.
MAX_CARETS = 60
CONTEXT_CHARACTERS = 40  # on each side of the carets

_WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"  # letters, digits, dots, and anything beyond ASCII
_STRING = r"""(?:"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')"""
_TOKEN = re.compile(
    rf"""
    (?P<name>`[^`]*`|Q\s*\(\s*(?:{_STRING}|-?\d{{1,18}})\s*\))  # `a b`, Q("a b") or Q(7)
    |(?P<package>(?:survival|stats|base|splines)::)             # R's prefixes, which are dropped
    |(?P<string>{_STRING})
    |(?P<word>[\d.]{{1,30}}[eE][+-]\d+|{_WORD})                 # 1e-3 is one word, sign and all
    |(?P<symbol>\*\*|//|<<|>>|[=!<>]=|\S)
    """,
    re.VERBOSE,
)
_CLOSING_BRACKET = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """A piece of a formula."""

    kind: str  # "word", "name" (a quoted column name), "string", "symbol" or "end"
    text: str
    start: int  # where its first character is in the formula

    @property
    def stop(self) -> int:
        return self.start + len(self.text)


class Span(NamedTuple):
    """The tokens from place `first` up to, but not including, place `stop`."""

    first: int
    stop: int


class Formula:
    """A formula's text and tokens.

    Attributes
    ----------
    text : str
    tokens : list of Token
        The last one marks the end, so every other token has one after it.
    closing : dict
        From the place of each opening bracket to that of its partner.
    tildes : list of int
        The place of each ``~`` that is outside all brackets.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise ScreenError(
                f"The formula must be text such as 'y ~ .', not a {type(text).__name__}. "
                "It comes first, then the data. For X and y, use screen_matrix."
            )
        if len(text) > MAX_LENGTH:
            raise ScreenError(
                f"The formula is longer than the limit of {MAX_LENGTH:,} characters. "
                "Select the columns in the frame, and write 'y ~ .'."
            )
        self.text = text
        self.tokens = _tokenize(text)
        self.closing: dict[int, int] = {}
        self.tildes: list[int] = []
        self._match_brackets()

    def _match_brackets(self) -> None:
        """Fill `closing` and `tildes`, and refuse any bracket or quote that has no partner."""
        open_places: list[int] = []
        for place, (kind, text, _) in enumerate(self.tokens):
            if kind != "symbol":
                continue
            if text in _CLOSING_BRACKET:
                open_places.append(place)
                if len(open_places) > MAX_NESTING:
                    raise self.error(f"Brackets nest past the limit of {MAX_NESTING}.", place)
            elif text in _CLOSING_BRACKET.values():
                innermost = self.tokens[open_places[-1]].text if open_places else ""
                if _CLOSING_BRACKET.get(innermost) != text:
                    raise self.error(f"This {text!r} closes nothing. Remove it.", place)
                self.closing[open_places.pop()] = place
            elif text in ("`", "'", '"'):  # a closed quote would be part of a longer token
                raise self.error(f"This {text} is never closed. Add its partner.", place)
            elif text == "#":
                raise self.error("A name with # in it needs backticks.", place)
            elif text == "~" and not open_places:
                self.tildes.append(place)
        if open_places:
            raise self.error("This bracket is never closed. Add its partner.", open_places[-1])

    def excerpt(self, first: int, stop: int) -> str:
        """Return the text of a range of tokens."""
        return self.text[self.tokens[first].start : self.tokens[stop - 1].stop]

    def quoted_name(self, place: int) -> str | int:
        """Read the column name in backticks or in ``Q(...)``."""
        text = self.tokens[place].text
        if text.startswith("`"):
            return text[1:-1]
        literal = text[text.index("(") + 1 : -1]
        try:
            return ast.literal_eval(literal.strip())
        except (SyntaxError, ValueError):
            raise self.error("This name cannot be read. Put it in backticks.", place) from None

    def place_after(self, place: int) -> int:
        """Step past a token or, if it opens a bracket, past the whole bracket."""
        return self.closing.get(place, place) + 1

    def outside_brackets(self, first: int, stop: int) -> list[int]:
        """List the places in a range, but for those inside any bracket that opens within it."""
        places = []
        place = first
        while place < stop:
            places.append(place)
            place = self.place_after(place)
        return places

    def arguments(self, opening: int) -> tuple[list[Span], dict[str, Span]]:
        """Find the positional and the named arguments of the call whose bracket is at `opening`."""
        closing = self.closing[opening]
        inside = self.outside_brackets(opening + 1, closing)
        commas = [place for place in inside if self.tokens[place].text == ","]

        positional = []
        named = {}
        first = opening + 1
        for stop in [*commas, closing]:
            n_tokens = stop - first
            if n_tokens >= 2 and self.tokens[first + 1].text == "=":
                name = self.tokens[first].text
                if name in named:
                    raise self.error("This argument is given twice.", first)
                named[name] = Span(first + 2, stop)
            elif n_tokens >= 1:
                positional.append(Span(first, stop))
            first = stop + 1
        return positional, named

    def error(self, message: str, first: int, stop: int | None = None) -> ScreenError:
        """Make an error with carets under a token, or under a range of tokens."""
        return ScreenError(message + self.pointer(first, stop))

    def pointer(self, first: int, stop: int | None = None) -> str:
        """Write the two lines that follow an error: the formula, and carets under some tokens."""
        last = first if stop is None else max(first, stop - 1)
        start = self.tokens[first].start
        n_carets = self.tokens[last].stop - start
        n_carets = min(max(n_carets, 1), MAX_CARETS)

        shown_start = max(start - CONTEXT_CHARACTERS, 0)
        shown_stop = start + n_carets + CONTEXT_CHARACTERS
        line = re.sub(r"\s", " ", self.text[shown_start:shown_stop])
        before = "..." if shown_start > 0 else ""
        after = "..." if shown_stop < len(self.text) else ""
        indent = " " * (len(before) + start - shown_start)
        return f"\n    {before}{line}{after}\n    {indent}{'^' * n_carets}"


def _tokenize(text: str) -> list[Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        if kind != "package":
            tokens.append(Token(kind, match[0], match.start()))
    tokens.append(Token("end", "", len(text)))
    return tokens


def is_numeral(text: str) -> bool:
    """Tell a number from a name that starts with a digit, such as 200012_x_at."""
    has_only_numeric_characters = not text.strip("0123456789.eE+-")
    return has_only_numeric_characters and text.lstrip(".")[:1].isdigit()
