"""The settings of a screen, checked before any work starts."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from . import checks
from .errors import ScreenError, quoted

MAX_KNOTS = 100
MAX_DEGREE = 10

_CHOICES = {
    "censor": ("auto", "none", "km", "beran"),
    "method": ("qasis", "nis", "sirs", "dcsis", "cox"),
    "utility": ("norm", "r1"),
    "scale": ("raw", "rank"),
    "adjust": ("joint", "residual"),
    "solver": ("simplex", "statsmodels"),
}
_QUANTILE_ONLY = ("tau", "utility", "bandwidth", "given", "adjust", "solver")
_IGNORED_BY = {
    "qasis": (),
    "nis": _QUANTILE_ONLY,
    "sirs": (*_QUANTILE_ONLY, "degree", "knots"),
    "dcsis": (*_QUANTILE_ONLY, "degree", "knots"),
    "cox": (*_QUANTILE_ONLY, "degree", "knots", "censor"),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `screen`, other than the formula and the data."""

    tau: tuple[float, ...] = (0.5,)
    censor: str = "auto"
    size: int | None = None
    threshold: float | None = None
    method: str = "qasis"
    utility: str = "norm"
    degree: int = 1
    knots: int = 2
    scale: str = "raw"
    horizon: float | str | None = "auto"
    bandwidth: float | None = None
    given: tuple[Any, ...] = ()
    adjust: str = "joint"
    solver: str = "simplex"
    n_jobs: int = -1
    progress: bool | str = "auto"

    @classmethod
    def checked(cls, tau: Any = 0.5, given: Any = None, **settings: Any) -> "Options":
        """Build the options, refusing any that are wrong or that would have no effect."""
        valid = [field.name for field in fields(cls)]
        for name in settings:
            checks.choice("option", name, valid)
        if given is None:
            given = ()
        elif isinstance(given, str) or not hasattr(given, "__iter__"):
            given = (given,)
        elif getattr(given, "ndim", 1) > 1:
            raise ScreenError("given takes names of columns, such as given=['age', 'stage'].")
        options = cls(tau=checks.levels(tau), given=tuple(given), **settings)
        options._check_values()
        options._check_relevance()
        return options

    def changed(self) -> dict[str, Any]:
        """List the options that differ from their defaults."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value != getattr(Options, name)}

    def censoring(self, survival: bool) -> str:
        """Decide on the weights, now that it is known whether the response is a `Surv`."""
        if not survival and (self.method == "cox" or self.censor in ("km", "beran")):
            asked = "method='cox'" if self.method == "cox" else f"censor={self.censor!r}"
            raise ScreenError(
                f"{asked} needs a censored response. Write it as Surv(time, status), "
                f"or leave out {asked}."
            )
        if self.method in ("nis", "sirs", "dcsis") and survival and self.censor != "none":
            raise ScreenError(
                f"method={self.method!r} cannot allow for censoring. Use method='qasis' or 'cox', "
                "or add censor='none' to treat every time as an event."
            )
        weighted = survival and self.method == "qasis" and self.censor != "none"
        if not weighted and self.horizon not in ("auto", None):
            raise ScreenError(
                "horizon would be ignored: it applies to a Surv response under censor='km' or "
                "'beran'. Leave it out."
            )
        return ("km" if self.censor == "auto" else self.censor) if weighted else "none"

    def _check_values(self) -> None:
        for name, valid in _CHOICES.items():
            checks.choice(name, getattr(self, name), valid)
        checks.cut_off(self.size, self.threshold)
        checks.whole_number("degree", self.degree, 1, MAX_DEGREE)
        checks.whole_number("knots", self.knots, 0, MAX_KNOTS)
        horizon, bandwidth, n_jobs = self.horizon, self.bandwidth, self.n_jobs
        if not (horizon is None or checks.is_number(horizon) or _is_auto(horizon)):
            raise ScreenError(
                f"horizon must be 'auto', None or a number (in days, if the times are "
                f"timedeltas), not {quoted(horizon)}."
            )
        if bandwidth is not None and not (checks.is_number(bandwidth) and bandwidth > 0):
            raise ScreenError(f"bandwidth must be a positive number, not {quoted(bandwidth)}.")
        if not isinstance(n_jobs, Integral) or n_jobs == 0:
            raise ScreenError(
                f"n_jobs must be a number of threads, or -1 for every core, not {quoted(n_jobs)}."
            )
        if not (isinstance(self.progress, bool) or _is_auto(self.progress)):
            raise ScreenError(
                f"progress must be 'auto', True or False, not {quoted(self.progress)}."
            )

    def _check_relevance(self) -> None:
        changed = self.changed()
        for name in _IGNORED_BY[self.method]:
            if name in changed:
                raise ScreenError(
                    f"method={self.method!r} would ignore {name}. Leave it out, "
                    "or use method='qasis'."
                )
        if self.method != "qasis" and self.censor in ("km", "beran"):
            raise ScreenError(
                f"method={self.method!r} would ignore censor={self.censor!r}. "
                "Use method='qasis' for censoring weights."
            )
        if self.bandwidth is not None and self.censor != "beran":
            raise ScreenError("bandwidth would be ignored. Add censor='beran', or leave it out.")
        if "adjust" in changed and not self.given:
            raise ScreenError("adjust would be ignored. Add given=[...], or leave it out.")


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"
