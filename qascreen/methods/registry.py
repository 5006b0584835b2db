"""The list of screening methods, and the steps from a call to the one that it asks for."""

from typing import Any

from qascreen.core import checks
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.inputs.dataset import Dataset
from qascreen.methods.comparison.methods import DistanceCorrelation, LeastSquaresSplines, Sirs
from qascreen.methods.cox.method import CoxScreening
from qascreen.methods.quantile.iterative import screen_stepwise
from qascreen.methods.quantile.method import QuantileScreening, StepwiseScreening
from qascreen.methods.score.method import AllLevelsTest, NamedLevelsTest
from qascreen.run.marginal import screen_marginally
from qascreen.run.options import Options
from qascreen.run.preparation import checked_covariates, with_usable_rows
from qascreen.run.protocol import Method
from qascreen.run.record import Plan, Screening

QUANTILE_SCREENING = QuantileScreening()
STEPWISE_SCREENING = StepwiseScreening()

# Those that `screen` offers. The first that claims the options is used.
METHODS: list[Method] = [
    AllLevelsTest(),
    NamedLevelsTest(),
    QUANTILE_SCREENING,
    LeastSquaresSplines(),
    Sirs(),
    DistanceCorrelation(),
    CoxScreening(),
]

_USED_BY_ALL = {"method", "size", "threshold", "n_jobs", "progress"}


def method_for(options: Options) -> Method:
    """Find the method that the options ask for."""
    if options.stepwise is not None:
        return STEPWISE_SCREENING
    return next(method for method in METHODS if method.claims(options))


def checked_options(tau: object = 0.5, **settings: Any) -> Options:
    """Build the options, refusing any that are wrong or that would have no effect."""
    options = Options.read(tau, **settings)
    names = [method.name for method in METHODS]
    checks.choice("method", options.method, dict.fromkeys(names))
    utilities = [utility for method in METHODS for utility in method.utilities]
    checks.choice("utility", options.utility, dict.fromkeys([Options.utility, *utilities]))

    method = method_for(options)
    changed = options.changed()
    for name, value in changed.items():
        if name not in _USED_BY_ALL and not method.uses(name, value):
            raise _would_be_ignored(method, name, value)
    if options.bandwidth is not None and options.censor != "beran":
        raise ScreenError("bandwidth would be ignored. Add censor='beran', or leave it out.")
    if "adjust" in changed and not options.given:
        raise ScreenError("adjust would be ignored. Add given=[...], or leave it out.")
    return options


def _would_be_ignored(method: Method, option: str, value: object) -> ScreenError:
    users = [each.asked for each in METHODS if each.uses(option, value)]
    if option == "tau":
        users = [QUANTILE_SCREENING.asked]
    shown = f"{option}={value!r}" if option in ("censor", "utility") else option
    return ScreenError(
        f"{method.asked} would ignore {shown}. Leave it out, or use {' or '.join(users)}."
    )


def _check_response(options: Options, response: Response) -> None:
    """Refuse a response, or a design, for which the method cannot allow."""
    method = method_for(options)
    for part in response.design:
        if part not in method.designs:
            users = " or ".join(each.asked for each in METHODS if part in each.designs)
            use = "Hold the strata fixed with given=, or use" if part == "strata" else "Use"
            response.refuse(method.asked, [part], f"{use} {users}.")
    method.check(options, response)


def prepared(dataset: Dataset, options: Options) -> Dataset:
    """Check what was just read against the options, and keep the rows that can be used."""
    _check_response(options, dataset.response)
    return with_usable_rows(dataset, options.n_jobs)


def plan_screen(dataset: Dataset, options: Options) -> Plan:
    """Set up the method for some prepared data.

    The data is checked again, since it may be a subsample on which the method cannot run.
    """
    _check_response(options, dataset.response)
    given = checked_covariates(dataset)
    method = method_for(options)
    fitter = method.fitter(dataset.response, options, given)
    return Plan(dataset, options, method, given, fitter)


def run_screen(dataset: Dataset, options: Options, ranking_only: bool = False) -> Screening:
    """Screen some prepared data by the method that the options ask for.

    With `ranking_only`, a test that has no bearing on the ranking or the kept set is left out.
    """
    plan = plan_screen(dataset, options)
    if options.stepwise is not None:
        return screen_stepwise(plan, options.stepwise)
    return screen_marginally(plan, ranking_only)
