"""Measure one cell: its false positives, its power beside the usual test, and what follows it."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import qascreen as qa
from qascreen.errors import Notice, held_warnings

from .screens import p_values, screen, take_columns, with_rows_left_out
from .studies import REAL_FEATURE, SURVIVAL, Cell, Study, draw
from .usual_tests import usual_p_value


class Effort(NamedTuple):
    """How much is drawn for a cell."""

    studies: int
    null_features: int  # in each study
    followed_up: int  # the studies that go on to `significance`, `effects` and a second cohort


LEVELS = np.array([0.05, 1e-3, 1e-4])  # at which false positives are counted
LIMITS = np.array([1.5, 2.0, 2.0])  # the most that their rate may be at each level, over nominal
ALLOWED_ERRORS = 2.0  # a figure misses its limit only beyond so many Monte Carlo errors
FOUND_AT = 0.01  # the level at which power is measured
LEAST_POWER = 0.85  # as a share of the usual test's
NEARLY_ALWAYS = 0.9  # a cell is excused if more than this share of its studies give a notice
INTERVAL_LEVEL = 0.05  # how often a 95% interval should miss
FAMILY_WISE_LEVEL = 0.1
PERMUTATIONS = 19  # enough for a family-wise p-value to reach that level

EFFORT = {  # by the rows of the cell
    100: Effort(studies=80, null_features=400, followed_up=25),
    400: Effort(studies=60, null_features=400, followed_up=25),
    2000: Effort(studies=40, null_features=300, followed_up=15),
    20_000: Effort(studies=20, null_features=150, followed_up=5),
}
FEWEST_STUDIES = 4
FOLLOWED_FEATURES = 8  # the null features of a study that is followed up
MOST_QUICK_ROWS = 2000  # a larger study is spared the slowest steps
USUAL_TEST_FEATURES = 10  # in each study that checks the usual test itself

ON_CALIBRATION = {  # the notices which say that p-values may not hold
    "follow-up depends on a feature",
    "few clusters",
    "rows look repeated",
    "covariates are not straight lines",
}


class Count(NamedTuple):
    """One study's tests or intervals of null features."""

    wrong: int  # those that claim an effect
    total: int


class Rate(NamedTuple):
    """How often tests or intervals are wrong, over how often they should be."""

    value: float
    error: float


class Measured(NamedTuple):
    """The findings of one cell. Rates are over the studies that gave no notice."""

    rates: np.ndarray  # over nominal, at each of `LEVELS`
    errors: np.ndarray
    noticed: float  # the share of studies with a notice that p-values may not hold
    found: np.ndarray  # (studies, 2) whether the screen, and the usual test, found the real feature
    usual_is_valid: bool  # as far as was asked: only where the screen has less power than it should
    family_wise: list[bool]  # for each study, whether any null feature had p_fwer <= 0.1
    missed: list[bool]  # for each interval of `effects`, whether it left out 1
    intervals: list[Count]  # for each study, those of `estimates` and `replicate`
    refused: float  # the share of studies that the screen refused

    @property
    def is_excused(self) -> bool:
        """Whether the user would nearly always be told that the p-values may not hold."""
        return self.noticed > NEARLY_ALWAYS

    @property
    def least_rates(self) -> np.ndarray:
        """The lowest rates that Monte Carlo error allows."""
        return self.rates - ALLOWED_ERRORS * self.errors

    @property
    def holds(self) -> bool:
        """Whether the rates are within their limits, or the cell is excused."""
        return self.is_excused or bool(np.all(self.least_rates <= LIMITS))

    @property
    def power(self) -> np.ndarray:
        """The screen's, and the usual test's."""
        return self.found.mean(axis=0)

    def is_weak(self, errors: float = ALLOWED_ERRORS) -> bool:
        """Whether the power is short of its target by so many errors, against a valid test."""
        by_screen, by_usual_test = self.found.T.astype(float)
        lead = by_screen - LEAST_POWER * by_usual_test
        error = lead.std() / np.sqrt(len(lead))
        return self.usual_is_valid and lead.mean() + errors * error < 0

    @property
    def covers(self) -> bool:
        """Whether the intervals miss within the limit at 0.05, or are too few to tell."""
        rate = rate_over_nominal(self.intervals, INTERVAL_LEVEL)
        if np.isnan(rate.value):
            return True
        return rate.value - ALLOWED_ERRORS * rate.error <= LIMITS[0]


@dataclass
class Tally:
    """What the studies of a cell have shown so far."""

    noticed: list[bool] = field(default_factory=list)  # for each study that was screened
    null_p_values: list[np.ndarray] = field(default_factory=list)  # for each without a notice
    real_p_values: list[tuple[float, float]] = field(default_factory=list)  # ours, and the usual
    family_wise: list[bool] = field(default_factory=list)
    missed: list[bool] = field(default_factory=list)
    intervals: list[Count] = field(default_factory=list)

    def summary(self, studies: int) -> Measured:
        """Sum up, given how many studies were drawn."""
        rates = [self._false_positive_rate(level) for level in LEVELS]
        return Measured(
            rates=np.array([rate.value for rate in rates]),
            errors=np.array([rate.error for rate in rates]),
            noticed=np.mean(self.noticed),
            found=np.array(self.real_p_values) < FOUND_AT,
            usual_is_valid=True,
            family_wise=self.family_wise,
            missed=self.missed,
            intervals=self.intervals,
            refused=1 - len(self.noticed) / studies,
        )

    def _false_positive_rate(self, level: float) -> Rate:
        counts = [Count(np.count_nonzero(own < level), len(own)) for own in self.null_p_values]
        return rate_over_nominal(counts, level)


def rate_over_nominal(counts: list[Count], level: float) -> Rate:
    """Divide the wrong claims by those expected, and give the error of that ratio.

    Features tied to one cause move together, so the error comes from the scatter between
    studies. It is never less than that of a Poisson count.
    """
    wrong = np.array([count.wrong for count in counts])
    expected = level * np.array([count.total for count in counts])
    if len(counts) < 2 or not expected.any():
        return Rate(np.nan, np.inf)
    rate = wrong.sum() / expected.sum()
    scatter = np.sqrt(np.sum((wrong - rate * expected) ** 2))
    poisson_scatter = np.sqrt(wrong.sum())
    return Rate(rate, max(scatter, poisson_scatter) / expected.sum())


def measure(
    cell: Cell, seed: int, effort: float = 1.0, follow_up: bool = True, shared: bool = False
) -> Measured:
    """Draw and screen some studies of a cell.

    `effort` scales their number. Without `follow_up`, only the false positives are measured.
    With `shared`, each is screened as one of two outcomes.
    """
    rng = np.random.default_rng(seed)
    plan = EFFORT[cell["rows"]]
    studies = max(round(effort * plan.studies), FEWEST_STUDIES)
    tally = Tally()
    for number in range(studies):
        study = draw(cell, _null_features(cell), rng)
        with suppress(qa.ScreenError):  # the tally counts it as refused
            real_p_value = _tally_screen(tally, study, shared)
            if not follow_up:
                continue
            with held_warnings():  # the usual test's notices excuse nothing of ours
                tally.real_p_values.append((real_p_value, usual_p_value(cell, study)))
            if number < plan.followed_up and not tally.noticed[-1]:
                _tally_follow_up(tally, cell, study, rng)

    measured = tally.summary(studies)
    if tally.real_p_values and cell["method"] == "all" and measured.is_weak(errors=0):
        # A test that finds too many null features sets no standard of power.
        is_valid = _usual_tests_rate(cell, rng) <= LIMITS[1]
        return measured._replace(usual_is_valid=is_valid)
    return measured


def _null_features(cell: Cell) -> int:
    """Give the cells that are slow to screen fewer features."""
    usual = EFFORT[cell["rows"]].null_features
    if cell["features"] == "rare level":
        return usual // 8
    is_large_trial = cell["interaction"] and cell["rows"] > MOST_QUICK_ROWS
    if is_large_trial or cell["interaction"] == "three arms":
        return usual // 4
    return usual


def _doubts_p_values(notices: list[str]) -> bool:
    return any(isinstance(each, Notice) and each.kind in ON_CALIBRATION for each in notices)


def _tally_screen(tally: Tally, study: Study, shared: bool) -> float:
    """Screen a study and record its null features. Give the p-value of the real one."""
    with held_warnings() as notices:
        fit = with_rows_left_out(study) if shared else screen(study.x, study)
        tested = p_values(fit)
    is_noticed = _doubts_p_values(notices)
    tally.noticed.append(is_noticed)
    if not is_noticed:
        tally.null_p_values.append(tested.drop(REAL_FEATURE, errors="ignore").to_numpy())
    return tested.get(REAL_FEATURE, 1.0)


def _tally_follow_up(tally: Tally, cell: Cell, study: Study, rng: Generator) -> None:
    """Screen a few null features, and record the false claims of what a user would call next."""
    nulls = take_columns(study.x, slice(1, 1 + FOLLOWED_FEATURES))
    with held_warnings() as notices:
        fit = screen(nulls, study)
        if cell["rows"] <= MOST_QUICK_ROWS:
            if cell["response"] in SURVIVAL and not cell["interaction"]:
                tally.missed += _effects_that_miss(fit)
            p_fwer = fit.significance(PERMUTATIONS, rng)["p_fwer"]
            tally.family_wise.append(bool((p_fwer <= FAMILY_WISE_LEVEL).any()))
        second_cohort = draw(cell, FOLLOWED_FEATURES, rng)
        intervals = _intervals_that_miss(fit, second_cohort)
    if not _doubts_p_values(notices):
        tally.intervals.append(intervals)


def _effects_that_miss(fit: qa.ScreenResult) -> list[bool]:
    """Tell for each group of the first feature whether its interval leaves out a ratio of 1."""
    table = fit.effects(fit.utility.index[0]).dropna(subset="hr_lower")
    misses = (table["hr_lower"] > 1) | (table["hr_upper"] < 1)
    return misses.tolist()


def _intervals_that_miss(fit: qa.ScreenResult, second: Study) -> Count:
    """Count the null features' intervals that leave out no effect, in both cohorts."""
    new_data = take_columns(second.x, slice(1, None))
    if "given" in second.options:
        new_data = (new_data, second.options["given"])
    design_names = ("strata", "weights", "cluster", "interaction")
    design = {name: second.options[name] for name in design_names if name in second.options}
    table = fit.replicate(new_data, second.y, **design).to_frame()

    no_effect = 1.0
    if "or_lower" in table:
        stems = ["or", "new_or"]
    elif "hr_lower" in table:
        stems = ["hr", "new"]
    else:
        stems = ["shift", "new"]
        no_effect = 0.0
    lower = table[[f"{stem}_lower" for stem in stems]].to_numpy()
    upper = table[[f"{stem}_upper" for stem in stems]].to_numpy()
    misses = (lower > no_effect) | (upper < no_effect)
    return Count(wrong=np.count_nonzero(misses), total=np.count_nonzero(~np.isnan(lower)))


def _usual_tests_rate(cell: Cell, rng: Generator) -> float:
    """Find how often the usual test finds a null feature, over nominal."""
    studies = 30 if cell["rows"] <= MOST_QUICK_ROWS else 10
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(studies):
            study = draw(cell, USUAL_TEST_FEATURES, rng)
            for column in range(1, 1 + USUAL_TEST_FEATURES):
                with suppress(qa.ScreenError):
                    found.append(usual_p_value(cell, study, column) < FOUND_AT)
    return np.mean(found) / FOUND_AT
