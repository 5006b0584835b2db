"""Portnoy's quantile regression with bootstrap standard errors."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qascreen.core import checks
from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import counted, warn
from qascreen.numerics.quantile.portnoy import portnoy
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import map_threads, thread_count

NORMAL_IQR = 2 * ndtri(0.75)  # 1.349, the interquartile range of a standard normal

FEWEST_SAMPLES = 10  # that a user may ask for
FEWEST_REFITS = 5  # that succeed; the quartiles of fewer mean nothing
MOST_FAILURES = 0.2  # of the samples; the ones that fail are the extreme ones, so more would bias

# An error that moves the fit by less than this fraction of the response's range is round-off.
ROUND_OFF = 1e-10

# Times are heavily tied if two events have at least this chance of being equal. The ties pin a
# fit down if this fraction of the samples, and more than a chance few, agree on a coefficient.
HEAVY_TIES = 0.1
PINNED_FRACTION = 0.15
FEWEST_PINNED = 3

# Two refits that reach the same vertex by different paths agree this well.
SAME_FIT_RELATIVE = 1e-7
SAME_FIT_ABSOLUTE = 1e-10


class Bootstrap(NamedTuple):
    """How to resample."""

    n_samples: int
    rng: np.random.Generator
    progress: bool | str = "auto"

    @classmethod
    def asked_for(
        cls, n_bootstrap: int | None, seed: checks.Seed, progress: bool | str = "auto"
    ) -> "Bootstrap | None":
        """Check a user's arguments. A size of None asks for no bootstrap."""
        rng = checks.generator(seed)
        if n_bootstrap is None:
            return None
        checks.draws("n_bootstrap", n_bootstrap, FEWEST_SAMPLES)
        return cls(n_bootstrap, rng, progress)

    def counts(self, n: int) -> Ints:
        """Draw one sample of n units, and count how often each is in it."""
        return self.rng.multinomial(n, np.full(n, 1 / n))


def fit_with_errors(
    design: Floats, response: Response, taus: Floats, bootstrap: Bootstrap
) -> tuple[Floats, Floats]:
    """Return the (levels, k) estimates and their standard errors.

    `design` has shape (k, n), in the response's order, and its first row is the intercept. A level
    that follow-up cannot reach has NaN estimates, and then no level gets errors.
    """
    # 1. Centre the covariates, so that no offset costs digits. `uncentre` mends the intercept.
    means = np.append(0.0, design[1:].mean(axis=1))
    centred = design - means[:, np.newaxis]
    uncentre = np.eye(len(design))
    uncentre[:, 0] -= means

    def fit(counts: Ints) -> Floats:
        path = portnoy(centred, response.time, response.event, counts.astype(float), taus)
        return path.at(taus) @ uncentre

    # 2. Fit the rows themselves.
    n = len(response)
    estimates = fit(np.ones(n, int))
    errors = np.full(estimates.shape, np.nan)
    if np.isnan(estimates).any():
        return estimates, errors

    # 3. Fit the samples. All are drawn first, so that the threads cannot change them.
    samples = [bootstrap.counts(n).astype(np.uint8) for _ in range(bootstrap.n_samples)]
    with Progress(len(samples), bootstrap.progress, "bootstrapping", "samples") as bar:
        refits = np.array(map_threads(fit, samples, thread_count(-1), lambda _: bar.advance(1)))
    failed = np.isnan(refits[:, :, 0])
    for level in range(len(taus)):
        succeeded = refits[~failed[:, level], level]
        if len(succeeded) >= FEWEST_REFITS:
            errors[level] = robust_error(succeeded)

    # 4. A bootstrap that does not vary would pass for certainty, so its errors are set to 0.
    unvarying = _is_round_off(errors, design, response.time)
    unvarying[_pinned_by_ties(refits, response.time[response.event])] = True
    errors[unvarying] = 0.0
    _warn_of_unvarying(unvarying, response)
    _warn_of_failures(failed, taus)
    return estimates, errors


def robust_error(refits: Floats) -> Floats:
    """Estimate a standard deviation along the first axis, from the interquartile range."""
    lower, upper = np.quantile(refits, [0.25, 0.75], axis=0)
    return (upper - lower) / NORMAL_IQR


def _is_round_off(errors: Floats, design: Floats, time: Floats) -> Flags:
    """Flag the (levels, k) errors that are too small to move any row's fitted quantile."""
    largest_values = np.abs(design).max(axis=1)
    shortest, longest = np.quantile(time, [0.01, 0.99])
    return errors * largest_values <= ROUND_OFF * (longest - shortest)


def _pinned_by_ties(refits: Floats, event_times: Floats) -> Flags:
    """Flag the levels at which tied times bring many of the (samples, levels, k) refits to one."""
    _, counts = np.unique(event_times, return_counts=True)
    if counts @ counts < HEAVY_TIES * len(event_times) ** 2:
        return np.zeros(refits.shape[1], bool)

    # In sorted order, a run of equal values shows as two equal values that lie far apart.
    in_order = np.sort(refits, axis=0)
    run = max(int(PINNED_FRACTION * len(refits)), FEWEST_PINNED)
    is_run = np.isclose(
        in_order[run:], in_order[:-run], rtol=SAME_FIT_RELATIVE, atol=SAME_FIT_ABSOLUTE
    )
    return np.asarray(is_run.any(axis=(0, 2)))


def _warn_of_unvarying(unvarying: Flags, response: Response) -> None:
    if not unvarying.any():
        return
    coefficients = counted(int(unvarying.sum()), "coefficient")
    values = counted(len(np.unique(response.time)), "distinct value")
    warn(
        f"The bootstrap does not vary for {coefficients}, so a standard error of 0 is shown, which "
        f"does not mean certainty: ties leave the response only {values}. Use finer times, or test "
        'with screen(..., tau="all").'
    )


def _warn_of_failures(failed: Flags, taus: Floats) -> None:
    """Name the worst level if many fits failed. `failed` has shape (samples, levels)."""
    failures = failed.sum(axis=0)
    worst = failures.argmax()
    if failures[worst] / len(failed) > MOST_FAILURES:
        warn(
            f"{failures[worst]} of {len(failed)} bootstrap samples could not estimate "
            f"tau={taus[worst]:g}, so its standard errors may be too small. Lower tau."
        )
