"""Split a formula into tokens, and point at the one at fault.

patsy's parser has no ``.``, no backticks and no dotted names, and overflows the stack at a few
hundred terms. So formulas are read here, and patsy evaluates the terms that are expressions.
"""

import ast
import re
from typing import NamedTuple

from qascreen.errors import ScreenError

MAX_LENGTH = 2_000_000
MAX_NESTING = 50

_WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
_STRING = r"""(?:"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')"""
_TOKEN = re.compile(
    rf"""(?P<name>`[^`]*`|Q\s*\(\s*(?:{_STRING}|-?\d{{1,18}})\s*\))
    |(?P<package>(?:survival|stats|base|splines)::)
    |(?P<string>{_STRING})
    |(?P<word>[\d.]{{1,30}}[eE][+-]\d+|{_WORD})
    |(?P<symbol>\*\*|//|<<|>>|[=!<>]=|\S)""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """A piece of a formula."""

    kind: str  # "word", "name" (a quoted column name), "string", "symbol" or "end"
    text: str
    start: int

    @property
    def stop(self) -> int:
        return self.start + len(self.text)


class Formula:
    """A formula's text and tokens. The last token marks the end."""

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
        found = (m for m in _TOKEN.finditer(text) if m.lastgroup != "package")
        self.tokens = [Token(str(m.lastgroup), m[0], m.start()) for m in found]
        self.tokens.append(Token("end", "", len(text)))
        self.closing: dict[int, int] = {}  # from each opening bracket to its partner
        self.tildes: list[int] = []  # those outside brackets
        self._match_brackets()

    def excerpt(self, first: int, stop: int) -> str:
        """Return the text of a range of tokens."""
        return self.text[self.tokens[first].start : self.tokens[stop - 1].stop]

    def error(self, message: str, first: int, stop: int | None = None) -> ScreenError:
        """Make an error with carets under a token, or under a range of tokens."""
        begin, end = self.tokens[first].start, self.tokens[max(first, (stop or 0) - 1)].stop
        end = min(max(end, begin + 1), begin + 60)
        left = max(begin - 40, 0)
        lead = "..." if left > 0 else ""
        tail = "..." if end + 40 < len(self.text) else ""
        line = re.sub(r"\s", " ", self.text[left : end + 40])
        carets = " " * (len(lead) + begin - left) + "^" * (end - begin)
        return ScreenError(f"{message}\n    {lead}{line}{tail}\n    {carets}")

    def quoted_name(self, place: int) -> str | int:
        """Read the column name in backticks or in ``Q(...)``."""
        text = self.tokens[place].text
        if text.startswith("`"):
            return text[1:-1]
        try:
            return ast.literal_eval(text[text.index("(") + 1 : -1].strip())
        except (SyntaxError, ValueError):
            raise self.error("This name cannot be read. Put it in backticks.", place) from None

    def _match_brackets(self) -> None:
        opened: list[int] = []
        for place, (kind, text, _) in enumerate(self.tokens):
            if kind != "symbol":
                continue
            if text in _CLOSERS:
                opened.append(place)
                if len(opened) > MAX_NESTING:
                    raise self.error(f"Brackets nest past the limit of {MAX_NESTING}.", place)
            elif text in _CLOSERS.values():
                if not opened or _CLOSERS[self.tokens[opened[-1]].text] != text:
                    raise self.error(f"This {text!r} closes nothing. Remove it.", place)
                self.closing[opened.pop()] = place
            elif text in "`'\"":
                raise self.error(f"This {text} is never closed. Add its partner.", place)
            elif text == "#":
                raise self.error("A name with # in it needs backticks.", place)
            elif text == "~" and not opened:
                self.tildes.append(place)
        if opened:
            raise self.error("This bracket is never closed. Add its partner.", opened[-1])
