"""The paper's method: which of the quantile fitters a call asks for, and with which weights."""

from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.methods.quantile.conditional import JointFitter, ResidualFitter
from qascreen.methods.quantile.fitter import QuantileFitter
from qascreen.numerics.censoring.weighting import BeranWeighting, Weighting
from qascreen.run.options import Options, basis_spec
from qascreen.run.protocol import Method


def make_weighting(response: Response, options: Options) -> Weighting:
    """Set up the weights that `censor` asks for."""
    if options.censor == "beran":
        return BeranWeighting(response, options.tau, options.horizon, options.bandwidth)
    censored = response.survival and options.censor != "none"
    return Weighting(response, options.tau, censored, options.horizon)


def quantile_fitter(response: Response, options: Options, given: Block | None) -> QuantileFitter:
    """Fit each feature alone, or beside the covariates."""
    weighting, spec = make_weighting(response, options), basis_spec(options)
    if given is None:
        return QuantileFitter(weighting, spec, options.utility, options.solver)
    conditional = JointFitter if options.adjust == "joint" else ResidualFitter
    specs = [spec] * len(given.x)
    return conditional(weighting, spec, options.utility, options.solver, given, specs)


def _check(options: Options, response: Response) -> None:
    asked = f"censor={options.censor!r}"
    if not response.survival and options.censor in ("km", "beran"):
        raise ScreenError(
            f"{asked} needs a censored response. Write it as Surv(time, status), "
            f"or leave out {asked}."
        )
    weighted = response.survival and options.censor != "none"
    if not weighted and options.horizon not in ("auto", None):
        raise ScreenError(
            "horizon would be ignored: it applies to a Surv response under censor='km' or "
            "'beran'. Leave it out."
        )
    beyond = {"none": ["entry", "competing"], "beran": ["entry"]}.get(options.censor, [])
    response.refuse(asked, beyond, "Use censor='km'.")
    if options.horizon is None or options.horizon == float("inf"):
        response.refuse(
            f"horizon={options.horizon}",
            ["competing"],
            "A row with a competing event is fitted at the horizon, so leave horizon out.",
        )


QASIS = Method(
    "qasis",
    "Quantile-adaptive screening",
    quantile_fitter,
    options=(
        "tau",
        "degree",
        "knots",
        "scale",
        "horizon",
        "bandwidth",
        "given",
        "adjust",
        "solver",
    ),
    utilities=("norm", "r1"),
    censors=("none", "km", "beran"),
    designs=("entry", "weights", "competing"),
    check=_check,
    label="a numeric tau with method='qasis'",
)
