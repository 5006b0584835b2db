"""Read the left side of a formula: one response, or ``Surv(...)`` with its arguments."""

from collections.abc import Mapping, Sequence

from qascreen.errors import ScreenError
from qascreen.inputs.formula.names import Factor, FactorReader
from qascreen.inputs.formula.tokens import Formula, Span, is_numeral
from qascreen.inputs.outcome.surv import PARTS, check_surv_type


def is_surv_call(formula: Formula, stop: int) -> bool:
    """Tell whether the tokens before `stop` are one call of ``Surv``, or of ``qa.Surv``."""
    first = formula.tokens[0]
    is_named_surv = first.kind == "word" and first.text.split(".")[-1] == "Surv"
    return is_named_surv and formula.closing.get(1) == stop - 1


def read_left_side(reader: FactorReader, stop: int) -> dict[str, Factor]:
    """Read the tokens before `stop`, giving each factor under the name of an argument of `Surv`.

    A response that is not censored goes under "time".
    """
    formula = reader.formula
    if is_surv_call(formula, stop):
        spans = _surv_arguments(formula, stop)
        return {name: reader.read(span.first, span.stop) for name, span in spans.items()}

    for place in formula.outside_brackets(0, stop):
        # R would add the columns up, and patsy would make two responses, so neither is guessed.
        if formula.tokens[place].text in ("+", ","):
            raise formula.error(
                "There can be one response only. Write I(a + b) for a sum, or "
                "Surv(time, status) for a censored time.",
                place,
            )
    return {"time": reader.read(0, stop)}


def _surv_arguments(formula: Formula, stop: int) -> dict[str, Span]:
    """Name and check the arguments of the call of ``Surv`` that ends at `stop`."""
    positional, named = formula.arguments(opening=1)
    if "type" in named:
        surv_type = formula.excerpt(*named.pop("type")).strip("'\"")
        try:
            check_surv_type(surv_type)
        except ScreenError as error:
            raise formula.error(str(error), 0, stop) from None

    spans = _match_to_parameters(positional, named)
    if "time" not in spans:
        raise formula.error("Surv needs a time. Write Surv(time, status).", 0, stop)
    has_spare_arguments = len(positional) + len(named) > len(spans)
    has_unknown_names = not set(spans) <= set(PARTS)
    if has_spare_arguments or has_unknown_names:
        raise formula.error(
            "Write Surv(time, status) or Surv(entry, time, status), with competing= if there "
            "are competing events.",
            0,
            stop,
        )
    if "event" in spans and is_numeral(formula.excerpt(*spans["time"])):
        status = formula.excerpt(*spans["event"])
        raise formula.error(
            f"For matched sets that share one time, write Surv(0 * ({status}) + 1, {status}), "
            "with + strata() on the right.",
            *spans["time"],
        )
    return spans


def _match_to_parameters(positional: Sequence[Span], named: Mapping[str, Span]) -> dict[str, Span]:
    """Give the positional arguments the names that are still free. Any spare ones are left out.

    With three arguments R's names apply, in which the entry is `time` and the exit is `time2`.
    The result has this package's names, `entry` and `time`.
    """
    n_arguments = len(positional) + len(named.keys() - {"competing"})
    has_names_of_r = n_arguments == 3 and "entry" not in named
    parameters = ["time", "time2", "event"] if has_names_of_r else ["time", "event"]

    free = [name for name in parameters if name not in named]
    spans = dict(named)
    spans.update(zip(free, positional, strict=False))
    if has_names_of_r and all(name in spans for name in parameters):
        spans["entry"] = spans["time"]
        spans["time"] = spans.pop("time2")
    return spans
