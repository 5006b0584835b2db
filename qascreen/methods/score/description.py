"""How a score screen is described."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.errors import listing
from qascreen.methods.score.statistic import words
from qascreen.run.description import Description
from qascreen.run.store import ColumnStore

_COLUMNS = ["rank", "selected", "utility", "p_value", "q_value", "z", "pattern", "n", "p_weighted"]


class ScoreDescription(Description):
    """Its utility is -log10 p."""

    def __init__(self, store: ColumnStore) -> None:
        super().__init__(store)
        self.layout = ["feature", *["tau"][: len(self.fitter.taus)], *_COLUMNS]

    def columns(self, features: Ints, level: int | None) -> dict[str, Any]:
        tests = self.scores.tests
        z, codes = tests.z, tests.pattern
        if level is not None and self.fitter.taus:
            z, codes = tests.level_z[:, level], tests.level_pattern[:, level]
        survival = self.screening.response.survival
        return {"z": z[features], "pattern": words(codes[features], survival)}

    def headline(self, features: Ints) -> dict[str, Any]:
        return self.columns(features, None)

    def facts(self) -> Iterable[tuple[str, str]]:
        levels, response = "every quantile", self.screening.response
        if response.survival:
            levels += " that follow-up reaches"
        if response.arm is not None:
            levels = "all quantiles together"
        if self.fitter.taus:
            levels = f"tau = {listing(self.fitter.taus, most=20)}"
        yield "Test", f"trends and curves in each feature, at {levels}"

    def noise(self, p_values: Floats) -> Floats | None:
        return -np.log10(p_values)
