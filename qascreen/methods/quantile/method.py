"""The paper's screen as a method: which fitter a call asks for, and with which weights."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.methods.quantile.conditional import JointFitter, ResidualFitter
from qascreen.methods.quantile.description import QuantileDescription, StepwiseDescription
from qascreen.methods.quantile.fitter import QuantileFitter, typical
from qascreen.methods.score.findings import level_trends
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.numerics.censoring.weighting import BeranWeighting, Weighting
from qascreen.run.options import Options
from qascreen.run.protocol import Description, Method
from qascreen.run.record import Screening
from qascreen.run.scores import Scores
from qascreen.run.store import ColumnStore

# The parts of a design for which each choice of `censor` cannot allow.
_BEYOND_WEIGHTS = {"none": ["entry", "competing"], "beran": ["entry"]}

_OPTIONS_OF_CURVES = (
    *("tau", "degree", "knots", "scale", "solver"),
    *("horizon", "bandwidth", "given", "adjust"),
)


def censoring_weights(options: Options, response: Response) -> str:
    """Settle ``censor="auto"``, and name the weights that the fits use."""
    if options.censor == "beran":
        return "beran"
    return "km" if response.survival and options.censor != "none" else "none"


def make_weighting(response: Response, options: Options) -> Weighting:
    """Set up the weights that `censor` asks for."""
    weights = censoring_weights(options, response)
    if weights == "beran":
        return BeranWeighting(response, options.tau, options.horizon, options.bandwidth)
    return Weighting(response, options.tau, weights == "km", options.horizon)


def quantile_fitter(response: Response, options: Options, given: Block | None) -> QuantileFitter:
    """Set up to fit each feature alone, or beside the covariates."""
    weighting = make_weighting(response, options)
    if given is None:
        return QuantileFitter(weighting, options.basis, options.utility, options.solver)
    conditional = JointFitter if options.adjust == "joint" else ResidualFitter
    given_specs = [options.basis] * len(given.x)
    return conditional(
        weighting, options.basis, options.utility, options.solver, given, given_specs
    )


class QuantileScreening(Method):
    """Ranks features by a spline quantile regression on each (He, Wang and Hong, 2013).

    Its p-values are those of the score test at the same levels.
    """

    name = "qasis"
    title = "Quantile-adaptive screening"
    asked = "a numeric tau with method='qasis'"
    options: Collection[str] = (*_OPTIONS_OF_CURVES, "fdr")
    utilities = ("norm", "r1")
    censors = ("none", "km", "beran")
    designs = ("entry", "weights", "competing")
    fits_curves = True
    tests_apart = True

    def fitter(self, response: Response, options: Options, given: Block | None) -> QuantileFitter:
        return quantile_fitter(response, options, given)

    def tester(self, response: Response, options: Options, given: Block | None) -> ScoreFitter:
        return ScoreFitter(self.tested_response(options, response), given, options.tau)

    def tested_response(self, options: Options, response: Response) -> Response:
        """Take every time for an event, if the ranking does."""
        if response.survival and options.censor == "none":
            return replace(response, event=np.ones(len(response), bool))
        return response

    def trends_at(self, screening: Screening, taus: tuple[float, ...]) -> Floats | None:
        return level_trends(screening, taus)

    def describe(self, store: ColumnStore) -> Description:
        return QuantileDescription(store)

    def censor(self, options: Options, response: Response) -> str:
        return censoring_weights(options, response)

    def utility_name(self, options: Options) -> str:
        # A joint fit has no curve of the feature alone, of which to take the norm.
        is_joint = bool(options.given) and options.adjust == "joint"
        return "r1" if is_joint else options.utility

    def merit(self, scores: Scores, features: Ints) -> Floats:
        """Sum r1 over the levels, each on the scale of its own typical feature."""
        r1 = scores.r1[features]
        return (r1 / typical(r1)).sum(axis=1)

    def check(self, options: Options, response: Response) -> None:
        asked = f"censor={options.censor!r}"
        if not response.survival and options.censor in ("km", "beran"):
            raise ScreenError(
                f"{asked} needs a censored response. Write it as Surv(time, status), "
                f"or leave out {asked}."
            )
        unweighted = censoring_weights(options, response) == "none"
        if unweighted and options.horizon not in ("auto", None):
            raise ScreenError(
                "horizon would be ignored: it applies to a Surv response under censor='km' or "
                "'beran'. Leave it out."
            )
        response.refuse(asked, _BEYOND_WEIGHTS.get(options.censor, []), "Use censor='km'.")
        if options.horizon in (None, math.inf):
            response.refuse(
                f"horizon={options.horizon}",
                ["competing"],
                "A row with a competing event is fitted at the horizon, so leave horizon out.",
            )


class StepwiseScreening(QuantileScreening):
    """Takes features in one by one, as `iterative.py` describes.

    Its utilities come from the steps. Its fitter only draws the curves of single features.
    """

    function = "screen_iterative"
    options = _OPTIONS_OF_CURVES
    tests_apart = False

    def describe(self, store: ColumnStore) -> Description:
        return StepwiseDescription(store)

    def utility_name(self, options: Options) -> str:
        return "penalised gain"

    def merit(self, scores: Scores, features: Ints) -> Floats:
        return scores.utility[features].max(axis=1)
