"""How a Cox screen is described."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from scipy.special import chdtri

from qascreen.core.arrays import Floats, Ints, with_limits
from qascreen.errors import listing, notice, quoted
from qascreen.numerics.ranks import normal_score
from qascreen.run.description import Description
from qascreen.run.store import ColumnStore

MISFIT = 1e-5  # the p-value of the curves, below which straight lines get a notice
EXAMINED_CELLS = 1_000_000  # of features with no maximum, that are read at once


class CoxDescription(Description):
    """Its table has hazard ratios, and its notices name the fits with no maximum."""

    meaning = "HR per 1: coxph's hazard ratio, for one unit of the feature as it was recorded."
    headings: ClassVar = {"hazard_ratio": "HR per 1", "utility": "gain"}
    unsettled_label = "No maximum"

    def __init__(self, store: ColumnStore) -> None:
        super().__init__(store)
        if self.screening.response.competing is not None:
            self.variant = ", by Fine and Gray's model"
        if self.screening.response.arm is not None:
            self.meaning = "HR per 1: the factor on the exposure's, for one unit of the feature."
        self.meaning = f"gain: in log partial likelihood.\n{self.meaning}"

    def noise(self, p_values: Floats) -> Floats | None:
        return None if self.fitter.baseline.robust else self.fitter.scale * chdtri(1, p_values) / 2

    def columns(self, features: Ints, level: int | None) -> dict[str, Any]:
        tests = self.scores.tests
        beta, error = tests.log_ratio[features], tests.error[features]
        with np.errstate(over="ignore"):
            ratios = np.exp(with_limits(np.where(np.isnan(error), np.nan, beta), error))
        named = zip(("hazard_ratio", "hr_lower", "hr_upper"), ratios, strict=True)
        return {"z": tests.z[features], **dict(named)}

    def headline(self, features: Ints) -> dict[str, Any]:
        columns = self.columns(features, None)
        return super().headline(features) | {name: columns[name] for name in ("hazard_ratio", "z")}

    def notices(self) -> Iterable[str]:
        return *self._curved_covariates(), *self._no_maximum()

    @notice("covariates are not straight lines")
    def _curved_covariates(self) -> Iterable[str]:
        if self._misfit():
            yield (
                "The covariates clearly do not act in straight lines, as method='cox' takes "
                'them to, so features tied to them can be false discoveries. Use tau="all", which '
                "fits curves."
            )

    @notice("a Cox fit has no maximum")
    def _no_maximum(self) -> Iterable[str]:
        unbounded = self.screening.order()[self.scores.unsettled[self.screening.order()]]
        # A factor with over two levels has no ratio to be infinite, and its p-value holds.
        levels = self.screening.catalogue.levels
        unbounded = np.array([at for at in unbounded if len(levels.get(at, ())) <= 2], int)
        names, eventless = self.screening.catalogue.names, {}
        step = max(EXAMINED_CELLS // len(self.fitter.event), 1)
        for part in (unbounded[start : start + step] for start in range(0, len(unbounded), step)):
            for at, x in zip(part.tolist(), self.store.block(part).x, strict=True):
                if where := self._eventless(x, self.screening.catalogue.levels.get(at)):
                    eventless[at] = f"in {quoted(names[at])}, {where} has no events"
        if eventless:
            more = f"; and so in {len(eventless) - 5:,} more" if len(eventless) > 5 else ""
            yield (
                f"The Cox likelihood has no maximum: {'; '.join(list(eventless.values())[:5])}"
                f"{more}. The utility is the gain in the limit. Merge such a level with another, "
                'or use tau="all".'
            )
        others = [names[at] for at in unbounded.tolist() if at not in eventless]
        if others and self.fitter.exposure is not None:
            yield (
                f"The Cox likelihood has no maximum for {listing(others, most=20)}: in some arm, "
                'a part of the feature has no events. Use tau="all".'
            )
        elif others:
            yield (
                f"The Cox likelihood has no maximum for {listing(others, most=20)}: each orders "
                "the events perfectly. Their utility is the gain in the limit. Check them for "
                "leakage of the outcome."
            )

    def _misfit(self) -> bool:
        """Test the given numbers' squares, and powers of their index, beside their lines."""
        given, response = self.screening.given_block, self.screening.response
        if given is None or response.event.sum() < 10 * (len(self.fitter.given) + len(given.x) + 2):
            return False
        baseline, numbers = self.fitter.baseline, given.x[~given.categorical]
        lines = [baseline.shared.fitted.round(9), *(x for x in numbers if len(np.unique(x)) > 2)]
        scores = normal_score(np.array(lines), response.subject_fractions)
        curves = np.vstack([scores**2, scores[:1], scores[:1] ** 3])
        return bool(baseline.fit(curves[None]).p_value[0] < MISFIT)

    def _eventless(self, x: Floats, levels: Any) -> str:
        """Name the part of a feature that has no events, if there is such a part."""
        values = np.unique(x[x == x])
        empty = np.setdiff1d(values, x[self.fitter.event])
        if len(empty) and (levels is not None or len(values) <= 3):
            shown = [f"{v:g}" for v in empty] if levels is None else levels[empty.astype(int)]
            return f"level {' and '.join(map(str, shown))}"
        if len(empty) == len(values) - 1 and np.mean(np.isin(x, empty)) < 0.5:
            return f"every value but {np.setdiff1d(values, empty)[0]:g}"
        return ""
