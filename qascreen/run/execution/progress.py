"""A progress bar for terminals and notebooks, which costs a short run nothing."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, TypeVar

Step = TypeVar("Step")

PATIENCE = 2.0  # seconds before progress="auto" shows a bar


class Progress:
    """Counts finished work. Use it as a context manager."""

    def __init__(
        self, total: int, mode: bool | str, label: str = "screening", unit: str = "features"
    ) -> None:
        self._total, self._label, self._unit, self._done = total, label, unit, 0
        wait = PATIENCE if mode == "auto" else 0.0 if mode else float("inf")
        wait = wait if sys.stderr is not None else float("inf")  # a program with no console
        self._due = time.monotonic() + wait
        self._transient = mode == "auto"
        self._bar: Any = None
        self._lock = threading.Lock()

    def __enter__(self) -> "Progress":
        self.advance(0)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Cover work that reports no steps. A timer shows the bar, once it is due."""
        label, self._label = self._label, "setting up"
        timer = threading.Timer(min(self._due - time.monotonic(), 1e6), self.advance, [0])
        timer.daemon = True
        timer.start()
        self.advance(0)
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._label = label
            if self._bar is not None:
                self._bar.set_description_str(label)

    def advance(self, count: int) -> None:
        """Record more finished work."""
        with self._lock:
            self._advance(count)

    def _advance(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif time.monotonic() >= self._due and self._done < self._total:
            if "ipykernel" in sys.modules and find_spec("ipywidgets"):
                from tqdm.auto import tqdm
            else:
                from tqdm import tqdm
            self._bar = tqdm(
                total=self._total,
                initial=self._done,
                desc=self._label,
                unit=f" {self._unit}",
                leave=not self._transient,
            )


def counted(steps: Sequence[Step], mode: bool | str, label: str, unit: str) -> Iterator[Step]:
    """Go through some steps under a bar."""
    with Progress(len(steps), mode, label, unit) as bar:
        for step in steps:
            yield step
            bar.advance(1)
