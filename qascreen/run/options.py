"""The settings of a screen, each checked alone. `screening/methods.py` checks them together."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import pandas as pd

from qascreen.core import checks
from qascreen.errors import ScreenError, quoted
from qascreen.numerics.bases.basis import BasisSpec

MAX_KNOTS = 100
MAX_DEGREE = 10
EVERY_LEVEL: tuple[float, ...] = ()  # how `Options.tau` holds "all"

_CHOICES = {
    "censor": ("auto", "none", "km", "beran"),
    "scale": ("raw", "rank"),
    "adjust": ("joint", "residual"),
    "solver": ("simplex", "statsmodels"),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `screen`, other than the formula and those that hold data."""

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
    fdr: float | None = None

    @classmethod
    def read(cls, tau: Any = 0.5, given: Any = None, **settings: Any) -> "Options":
        """Build the options, refusing any whose value is wrong."""
        valid = [field.name for field in fields(cls)]
        for name in settings:
            checks.choice("option", name, valid)
        if settings.get("n_jobs", 1) is None:  # as scikit-learn reads it
            settings["n_jobs"] = 1
        taus = EVERY_LEVEL if _is_word(tau, "all") else checks.levels(tau, 'Or use tau="all".')
        options = cls(tau=taus, given=_names(given), **settings)
        options._check_values()
        return options

    def changed(self) -> dict[str, Any]:
        """List the options that differ from their defaults, as the user would write them."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        changed = {name: value for name, value in values.items() if value != getattr(Options, name)}
        for name in {"tau", "given"} & set(changed):
            changed[name] = values[name][0] if len(values[name]) == 1 else list(values[name])
        return changed | ({"tau": "all"} if self.tau == EVERY_LEVEL else {})

    def _check_values(self) -> None:
        for name, valid in _CHOICES.items():
            checks.choice(name, getattr(self, name), valid)
        checks.cut_off(self.size, self.threshold, self.fdr)
        checks.whole_number("degree", self.degree, 1, MAX_DEGREE)
        checks.whole_number("knots", self.knots, 0, MAX_KNOTS)
        horizon, bandwidth, n_jobs = self.horizon, self.bandwidth, self.n_jobs
        if not (horizon is None or checks.is_number(horizon) or _is_word(horizon, "auto")):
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
        checks.progress(self.progress)


def _names(given: Any) -> tuple[Any, ...]:
    if given is None:
        return ()
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        return (given,)
    names = tuple(given) if getattr(given, "ndim", 1) == 1 else None
    if names is None or not all(map(pd.api.types.is_hashable, names)):
        raise ScreenError(checks.GIVEN_TAKES)
    return names


def _is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def basis_spec(options: Options) -> BasisSpec:
    """Pick out the options that describe the basis."""
    return BasisSpec(int(options.degree), int(options.knots), options.scale)
