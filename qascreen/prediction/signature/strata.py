"""A signature's baselines: one for each large stratum, and one of all rows for any other row."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import LARGE_STRATUM, Response
from qascreen.errors import ScreenError, counted, warn
from qascreen.prediction.calibration import Calibration
from qascreen.run.record import Screening

FEWEST_EVENTS = 10  # for a stratum to have a baseline of its own
UNKNOWN = -1


class Baselines:
    """They share one slope. Each method takes the rows' strata, numbered as in training."""

    def __init__(self, response: Response, index: Floats, overall: Calibration) -> None:
        self.response, self.index, self.overall = response, index, overall

    def chances(self, index: Floats, strata: Ints, times: Floats, since: Any = -np.inf) -> Floats:
        """Give each row's (n, t) chances of the event by some times."""
        out, since = np.empty((len(index), len(times))), since + np.zeros((len(index), 1))
        for rows, _, own in self._each(strata):
            out[rows] = own.chances(index[rows], times, since[rows])
        return out

    def log_errors(self, index: Floats, strata: Ints, times: Floats, since: Any) -> Floats:
        """Give the errors of their log cumulative hazards."""
        out, since = np.empty((len(index), len(times))), since + np.zeros((len(index), 1))
        for rows, trained, own in self._each(strata):
            fitted = self.response.unstratified.subset(trained), self.index[trained]
            out[rows] = own.log_errors(*fitted, index[rows], times, since[rows])
        return out

    def quantile(self, index: Floats, strata: Ints, tau: float) -> Floats:
        """Give each row's quantile."""
        out = np.empty(len(index))
        for rows, _, own in self._each(strata):
            out[rows] = own.quantile(index[rows], tau)
        return out

    def _each(self, strata: Ints) -> Iterator[tuple[Flags, Flags, Calibration]]:
        """Yield some of the rows, the training rows of their baseline, and that baseline."""
        response, rest = self.response, np.ones(len(strata), bool)
        for stratum in np.intersect1d(strata, large_strata(response)):
            rows, trained = strata == stratum, response.strata == stratum
            fitted = response.subset(trained), self.index[trained]
            yield rows, trained, Calibration.with_slope(*fitted, self.overall.slope)
            rest &= ~rows
        if rest.any():
            yield rest, np.ones(len(response), bool), self.overall


def large_strata(response: Response) -> Ints:
    """List the strata that have a baseline of their own."""
    if response.strata is None:
        return np.zeros(0, int)
    rows, events = (np.bincount(response.strata, own) for own in (None, response.event))
    return np.flatnonzero((rows >= LARGE_STRATUM) & (events >= FEWEST_EVENTS))


def strata_of(response: Response) -> Ints:
    """Give the training rows' own."""
    return np.full(len(response), UNKNOWN) if response.strata is None else response.strata


def new_strata(screening: Screening, newdata: Any, vector: Any, rows: int) -> Ints:
    """Find the training stratum of each new row, and say if some have none."""
    training = screening.response
    if training.strata is None:
        if vector is not None:
            raise ScreenError("strata would be ignored: the screen had none. Leave it out.")
        return np.full(rows, UNKNOWN)
    numbers = {_labels(name): number for number, name in enumerate(training.stratum_names)}
    names = screening.reader.strata(newdata, vector) or [""] * rows
    found = np.array([numbers.get(_labels(name), UNKNOWN) for name in names], int)
    if (unknown := int((found == UNKNOWN).sum())) and len(large_strata(training)):
        warn(
            f"{counted(unknown, 'new row')} belong to no stratum of the training data, so their "
            "chances and quantiles use the baseline of all its strata together. Their order of "
            "risk is not affected."
        )
    return found


def _labels(name: str) -> str:
    """Drop the column's name, which a vector does not have."""
    return name.partition("=")[2]


def for_new_rows(screening: Screening, newdata: Any, vector: Any) -> Screening:
    """Let new rows that name no strata be read as one cohort."""
    if screening.response.strata is None or screening.reader.strata(newdata, vector):
        return screening
    response, reader = screening.response.unstratified, screening.reader.unstratified()
    return replace(screening, response=response, reader=reader)
