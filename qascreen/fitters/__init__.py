"""Screening methods. Each is a `Fitter`: it holds the response, and scores blocks of features."""

from collections.abc import Callable

from ..censoring.weighting import BeranWeighting, Weighting
from ..features import Block
from ..options import Options
from ..response import Response
from ..solvers.basis import BasisSpec
from .conditional import JointFitter, ResidualFitter
from .cox import CoxFitter
from .moments import DistanceCorrelationFitter, LeastSquaresFitter, SirsFitter
from .protocol import Fitter
from .quantile import QuantileFitter

COMPARISON_METHODS: dict[str, Callable[[Response, BasisSpec], Fitter]] = {
    "nis": LeastSquaresFitter,
    "sirs": SirsFitter,
    "dcsis": DistanceCorrelationFitter,
    "cox": CoxFitter,
}


def basis_spec(options: Options) -> BasisSpec:
    """Pick out the options that describe the basis."""
    return BasisSpec(int(options.degree), int(options.knots), options.scale)


def make_weighting(response: Response, options: Options) -> Weighting:
    """Set up the weights that `censor` asks for."""
    censor = options.censoring(response.survival)
    if censor == "beran":
        return BeranWeighting(response, options.tau, options.horizon, options.bandwidth)
    return Weighting(response, options.tau, censor == "km", options.horizon)


def make_fitter(response: Response, options: Options, given: Block | None) -> Fitter:
    """Set up the method that the options ask for."""
    spec = basis_spec(options)
    if options.method != "qasis":
        return COMPARISON_METHODS[options.method](response, spec)
    weighting = make_weighting(response, options)
    if given is None:
        return QuantileFitter(weighting, spec, options.utility, options.solver)
    conditional = JointFitter if options.adjust == "joint" else ResidualFitter
    specs = [spec] * len(given.x)
    return conditional(weighting, spec, options.utility, options.solver, given, specs)
