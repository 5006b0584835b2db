"""The list of screening methods, and the checks that read what each declares."""

from typing import Any

from qascreen.core import checks
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.methods.comparison.complete import DCSIS, NIS, SIRS
from qascreen.methods.cox.fitter import COX
from qascreen.methods.quantile.method import QASIS
from qascreen.methods.score.fitter import ALL_LEVELS, NAMED_LEVELS
from qascreen.run.options import Options
from qascreen.run.protocol import Fitter, Method

# Of the methods that share a name, the first that claims the options is used.
METHODS = [ALL_LEVELS, NAMED_LEVELS, QASIS, NIS, SIRS, DCSIS, COX]

_USED_BY_ALL = {"method", "size", "threshold", "n_jobs", "progress"}


def method_for(options: Options) -> Method:
    """Find the method that the options ask for."""
    return next(each for each in METHODS if each.name == options.method and each.claims(options))


def checked_options(tau: Any = 0.5, **settings: Any) -> Options:
    """Build the options, refusing any that are wrong or that would have no effect."""
    options = Options.read(tau, **settings)
    checks.choice("method", options.method, dict.fromkeys(each.name for each in METHODS))
    utilities = dict.fromkeys(["norm", *(name for each in METHODS for name in each.utilities)])
    checks.choice("utility", options.utility, utilities)
    method, changed = method_for(options), options.changed()
    for name, value in changed.items():
        if name not in _USED_BY_ALL and not method.uses(name, value):
            users = [each.asked for each in METHODS if each.uses(name, value)]
            shown = f"{name}={value!r}" if name in ("censor", "utility") else name
            users = [QASIS.asked] if name == "tau" else users
            raise ScreenError(
                f"{method.asked} would ignore {shown}. Leave it out, or use {' or '.join(users)}."
            )
    if options.bandwidth is not None and options.censor != "beran":
        raise ScreenError("bandwidth would be ignored. Add censor='beran', or leave it out.")
    if "adjust" in changed and not options.given:
        raise ScreenError("adjust would be ignored. Add given=[...], or leave it out.")
    return options


def check_response(options: Options, response: Response) -> None:
    """Refuse a response, or a design, for which the method cannot allow."""
    method = method_for(options)
    for part in (part for part in response.design if part not in method.designs):
        users = " or ".join(each.asked for each in METHODS if part in each.designs)
        hold = "Hold the strata fixed with given=, or use" if part == "strata" else "Use"
        response.refuse(method.asked, [part], f"{hold} {users}.")
    method.check(options, response)


def make_fitter(response: Response, options: Options, given: Block | None) -> Fitter:
    """Set up the method that the options ask for."""
    return method_for(options).build(response, options, given)
