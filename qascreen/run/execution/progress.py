"""A progress bar for terminals and notebooks, which costs a short run nothing."""

import math
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

Step = TypeVar("Step")

# Under progress="auto", a bar is shown once a run has taken so many seconds.
PATIENCE = 2.0

# A timer cannot wait for ever. So many seconds are over eleven days, and every platform takes them.
LONGEST_TIMER = 1e6


class Progress:
    """Counts finished work, and shows a bar once one is due. Use it as a context manager.

    `mode` is the user's `progress`: True shows the bar at once, and False never. "auto" shows it
    if the run turns out to be long, and clears it at the end.
    """

    def __init__(
        self, total: int, mode: bool | str, label: str = "screening", unit: str = "features"
    ) -> None:
        self._total = total
        self._done = 0
        self._label = label
        self._unit = unit
        self._due = time.monotonic() + _seconds_before_showing(mode)
        self._stays_on_screen = mode != "auto"
        self._bar: tqdm | None = None
        self._lock = threading.Lock()  # the timer of `setting_up` runs in another thread

    def __enter__(self) -> "Progress":
        self.advance(0)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int) -> None:
        """Record more finished work. A count of 0 only shows the bar, if it is due."""
        with self._lock:
            self._done += count
            if self._bar is not None:
                self._bar.update(count)
            elif time.monotonic() >= self._due and self._done < self._total:
                self._bar = self._open_bar()

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Cover work that reports no steps. A timer shows the bar, once it is due."""
        usual_label = self._label
        self._label = "setting up"
        seconds_left = min(self._due - time.monotonic(), LONGEST_TIMER)
        timer = threading.Timer(seconds_left, self.advance, args=[0])
        timer.daemon = True
        timer.start()
        self.advance(0)
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._label = usual_label
            if self._bar is not None:
                self._bar.set_description_str(usual_label)

    def _open_bar(self) -> "tqdm":
        """Import tqdm, which a short run never does, and show the work done so far."""
        # In a notebook without ipywidgets, tqdm.auto would give a warning.
        if "ipykernel" in sys.modules and find_spec("ipywidgets"):
            from tqdm.auto import tqdm
        else:
            from tqdm import tqdm
        return tqdm(
            total=self._total,
            initial=self._done,
            desc=self._label,
            unit=f" {self._unit}",
            leave=self._stays_on_screen,
        )


def _seconds_before_showing(mode: bool | str) -> float:
    has_console = sys.stderr is not None
    if not mode or not has_console:
        return math.inf
    return PATIENCE if mode == "auto" else 0.0


def with_progress(steps: Sequence[Step], mode: bool | str, label: str, unit: str) -> Iterator[Step]:
    """Go through some steps under a bar, which moves as each is done."""
    with Progress(len(steps), mode, label, unit) as bar:
        for step in steps:
            yield step
            bar.advance(1)
