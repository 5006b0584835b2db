"""One-feature Cox models with Efron's ties, by Newton's method. Rows are in order of time.

The partial likelihood has no maximum when some score puts every event at the top of its risk
set. Its supremum is finite, so the iterations climb towards that and the fit is flagged.

This is the plain study. `adjusted.py` takes a design and given features, and `model.py`
fits one model of any width.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...jit.compiled import kernel, routine
from ...jit.loops import standardise

MAX_STEPS = 60
GAIN_TOLERANCE = 1e-11
RUNAWAY = 0.01  # a step this long, once the gain has vanished, shows that there is no maximum


class Fits(NamedTuple):
    """The fits of b features."""

    gain: Floats
    coefficient: Floats
    variance: Floats  # from the information
    sandwich: Floats  # or that again, where no sandwich is needed
    unbounded: Flags  # there is no maximum

    @classmethod
    def blank(cls, b: int) -> "Fits":
        """Make room."""
        return cls(np.zeros(b), np.zeros(b), np.zeros(b), np.zeros(b), np.zeros(b, bool))


def plain_fits(x: Floats, time: Floats, event: Flags) -> Fits:
    """Fit each feature alone."""
    fits = Fits.blank(len(x))
    _fit_each(x, time, event, np.zeros((3, len(time))), fits)
    return fits


@kernel
def _fit_each(x: Floats, time: Floats, event: Flags, scratch: Floats, fits: Fits) -> None:
    z, when, died = scratch[0], scratch[1], scratch[2]
    for f in range(len(x)):
        n = 0
        for i in range(len(time)):
            if not np.isnan(x[f, i]):
                z[n], when[n], died[n] = x[f, i], time[i], event[i]
                n += 1
        deviation = standardise(z, n)
        fits.unbounded[f] = _separates(z, when, died, n)
        beta = 0.0
        start, slope, information = _likelihood(z, when, died, n, beta)
        best, step = start, slope / information
        for _ in range(MAX_STEPS):
            if not information > 0.0 or not abs(slope * step) > GAIN_TOLERANCE:
                break
            height, new_slope, new_information = _likelihood(z, when, died, n, beta + step)
            if height >= best:
                beta, best, slope, information = beta + step, height, new_slope, new_information
                step = slope / information
            else:
                step /= 2.0
        remaining = 0.5 * slope * step if information > 0.0 and not fits.unbounded[f] else 0.0
        fits.gain[f] = best - start + remaining
        fits.coefficient[f] = (beta + step) / deviation
        fits.variance[f] = fits.sandwich[f] = 1.0 / (information * deviation * deviation)


@routine
def _likelihood(
    z: Floats, time: Floats, died: Floats, n: int, beta: float
) -> tuple[float, float, float]:
    """Return the log partial likelihood at `beta`, its slope, and minus its curvature."""
    height = slope = information = 0.0
    risk0 = risk1 = risk2 = tied0 = tied1 = tied2 = deaths = 0.0
    top, product = beta * z[n - 1], 1.0
    for i in range(n - 1, -1, -1):
        score = beta * z[i]
        if score > top:  # sums are kept relative to the largest risk in them, so none overflows
            shrink, top = np.exp(top - score), score
            risk0, risk1, risk2 = risk0 * shrink, risk1 * shrink, risk2 * shrink
            tied0, tied1, tied2 = tied0 * shrink, tied1 * shrink, tied2 * shrink
        risk = np.exp(score - top) if beta != 0.0 else 1.0
        risk0, risk1, risk2 = risk0 + risk, risk1 + risk * z[i], risk2 + risk * z[i] * z[i]
        if died[i]:
            tied0, tied1, tied2 = tied0 + risk, tied1 + risk * z[i], tied2 + risk * z[i] * z[i]
            deaths, height, slope = deaths + 1.0, height + score, slope + z[i]
        if deaths and (i == 0 or time[i - 1] < time[i]):
            for gone in range(int(deaths)):
                share = gone / deaths
                total = risk0 - share * tied0
                mean = (risk1 - share * tied1) / total
                height, slope = height - top, slope - mean
                information += (risk2 - share * tied2) / total - mean * mean
                product *= total  # one logarithm serves many terms
                if not 1e-200 < product < 1e200:
                    height, product = height - np.log(product), 1.0
            tied0 = tied1 = tied2 = deaths = 0.0
    return height - np.log(product), slope, information


@routine
def _separates(z: Floats, time: Floats, died: Floats, n: int) -> bool:
    """Tell whether every event has the highest z of its risk set, or every one the lowest."""
    highest = lowest = True
    most = highest_death = -np.inf
    least = lowest_death = np.inf
    for i in range(n - 1, -1, -1):
        most, least = max(most, z[i]), min(least, z[i])
        if died[i]:
            highest_death, lowest_death = max(highest_death, z[i]), min(lowest_death, z[i])
        if i == 0 or time[i - 1] < time[i]:
            highest &= lowest_death >= most
            lowest &= highest_death <= least
            highest_death, lowest_death = -np.inf, np.inf
            if not (highest or lowest):
                return False
    return highest != lowest  # both: the likelihood is flat
