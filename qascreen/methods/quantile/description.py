"""How screens by fitted curves are described: the paper's, its iterative form, and NIS."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from qascreen.core.arrays import Ints
from qascreen.errors import listing, numbers
from qascreen.methods.comparison.complete import UNFITTED
from qascreen.methods.quantile.fitter import OWN_HORIZON
from qascreen.methods.quantile.fitter import UNFITTED as UNFITTED_LEVELS
from qascreen.methods.quantile.notices import (
    fit_notices,
    rare_level_facts,
    rare_level_notices,
    wild_fit_notices,
)
from qascreen.numerics.censoring.follow_up import FollowUp, effective_size
from qascreen.run.description import Description

WEIGHT_NAMES = {"none": "none", "km": "Kaplan-Meier", "beran": "Beran"}
_MEANINGS = {
    "norm": "the mean squared distance of the fitted quantile from the centre, in squared units",
    "r1": "the share of a constant's check loss that the feature removes",
}


class QuantileDescription(Description):
    """Of the paper's screen."""

    meaning = f"r1: {_MEANINGS['r1']}."

    @property
    def curves(self) -> Any:
        """The `QuantileFitter` of single features."""
        return self.screening.describer()

    def headline(self, features: Ints) -> dict[str, Any]:
        r1 = {} if self.fitter.utility_name == "r1" else {"r1": self.scores.r1[features, 0]}
        return super().headline(features) | r1

    def facts(self) -> Iterable[tuple[str, str]]:
        yield from self._level_facts()
        yield "Basis", str(self.fitter.spec)
        yield from rare_level_facts(self.screening, self.scores.extra(UNFITTED_LEVELS))
        combined = "; levels combine by r1 over its median" if len(self.fitter.taus) > 1 else ""
        yield (
            "Utility",
            f"{self.fitter.utility_name}: {_MEANINGS[self.fitter.utility_name]}{combined}",
        )

    def _level_facts(self) -> Iterable[tuple[str, str]]:
        """Describe the levels, the weights and the horizon."""
        weighting, response, censor = (
            self.curves.weighting,
            self.screening.response,
            self.fitter.censor,
        )
        centre = "the overall quantile, with which each feature's curve is compared"
        yield (
            "Level",
            f"tau = {numbers(self.fitter.taus)}; centre {numbers(weighting.centres)} ({centre})",
        )
        weights = WEIGHT_NAMES[censor]
        if censor == "beran":
            weights += (
                f", bandwidth {self.screening.options.bandwidth or len(response) ** -0.2:.3g}"
            )
        elif censor == "none" and response.survival:
            weights += ": censored times are treated as events"
        yield "Weights", weights
        if censor == "none":
            return
        follow_up = FollowUp(response)
        at_risk = [follow_up.at_risk(centre).sum() for centre in weighting.centres]
        sizes = [round(effective_size(each)) for each in weighting.weights]
        yield (
            "Follow-up",
            f"{numbers(at_risk)} at risk at the centre; effective sample size {numbers(sizes)}",
        )
        horizon = f"{numbers(weighting.horizons)} (longer times count as this long)"
        own = self.screening.order()[
            self.screening.scores.extra(OWN_HORIZON)[self.screening.order()] > 0
        ]
        if len(own):
            horizon += (
                f"; lower for {listing(self.screening.catalogue.names[own])}, as follow-up needs"
            )
        yield "Horizon", horizon if np.isfinite(weighting.horizons).all() else "none"

    def notices(self) -> Iterable[str]:
        yield from fit_notices(self.store, self.curves.weighting)
        if self.fitter.utility_name == "norm":
            yield from wild_fit_notices(self.screening, self.fitter.taus, self._share_outside)

    def _share_outside(self, position: int, t: int) -> float:
        feature, y = self.store.block(np.array([position])), self.curves.targets.y[t]
        curve = self.curves.curve(feature, t)
        if curve is None:
            return 0.0
        shift = curve.unbounded(feature.x[0]) - self.curves.weighting.centres[t]
        return 1 - np.nansum(np.clip(shift, y.min(), y.max()) ** 2) / np.nansum(shift**2)


class StepwiseDescription(QuantileDescription):
    """Of an iterative screen, whose utilities came from its steps."""

    meaning, call, variant = "", "screen_iterative", ", iterative"

    def headline(self, features: Ints) -> dict[str, Any]:
        return Description.headline(self, features)

    def facts(self) -> Iterable[tuple[str, str]]:
        yield from self._level_facts()
        spec = self.curves.spec
        yield "Basis", f"B-splines of degree {spec.degree}, knots by search, {spec.scale} scale"
        yield "Utility", self.fitter.utility_name


class LeastSquaresDescription(Description):
    """Of NIS."""

    def facts(self) -> Iterable[tuple[str, str]]:
        yield "Basis", str(self.fitter.spec)
        yield from rare_level_facts(self.screening, self.scores.extra(UNFITTED))
        yield from super().facts()

    def notices(self) -> Iterable[str]:
        return rare_level_notices(self.store, self.scores.extra(UNFITTED), "rows")
