"""Settle what the report of a screen says of its signals."""

from typing import Literal

import numpy as np

from qascreen.errors import ScreenError, held_warnings, quoted
from qascreen.present.reports.page import Section
from qascreen.results.signals import Signals
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

QUICK_SCREEN = 1_500_000  # microseconds, up to which the signals are searched for unasked
TITLE = "Independent signals"


def signals_section(store: ColumnStore, asked: Signals | bool | Literal["auto"]) -> Section | None:
    """Tell of the signals that were passed or asked for; None if the report leaves them out."""
    if isinstance(asked, Signals):
        if not _is_same_screen(asked._store.screening, store.screening):
            raise ScreenError("These signals are of another screen. Pass this result's own.")
        return asked._report_section()
    if isinstance(asked, bool):
        return Signals._of(store)._report_section() if asked else None
    if isinstance(asked, str) and asked == "auto":
        return _if_quick(store)
    raise ScreenError(f"signals takes 'auto', True, False or fit.signals(), not {quoted(asked)}.")


def _is_same_screen(first: Screening, second: Screening) -> bool:
    return np.array_equal(first.inventory.fingerprints, second.inventory.fingerprints)


def _if_quick(store: ColumnStore) -> Section | None:
    """Search for the signals if the method allows and it will not take long, or say why not."""
    screening = store.screening
    if not screening.is_tested:
        return None
    tester = screening.method.tester(screening.response, screening.options, screening.given_block)
    if tester.cost * len(screening.scored) > QUICK_SCREEN:
        why = "They were not searched for, as that takes several screens. Pass signals=True."
        return Section(TITLE, why)
    try:
        with held_warnings():  # their summary says the same
            signals = Signals._of(store)
    except ScreenError as error:
        return Section(TITLE, f"They could not be searched for. {error}")
    return signals._report_section()
