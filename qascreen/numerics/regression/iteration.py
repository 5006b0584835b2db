"""The steps of Newton's method, taken for many fits at once.

With the score U and the information I at a fit's best point so far,

    step = I^-1 U,        and it promises a gain in log likelihood of step' U / 2.

Each round evaluates the likelihood where the last step led. If it rose, that is the new best
point, and a new step is taken from it. If it fell, the last step is halved. A fit ends when the
promised gain is negligible, and then drops out of the arrays.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.errors import notice, warn_of
from qascreen.numerics.regression.likelihood import (
    DIVERGING,
    Fits,
    Likelihood,
    Point,
    no_columns,
    weights_of,
)

MOST_STEPS = 100
NOTABLE_GAIN = 1e-4  # in log likelihood: a fit that stops so short is 0.014 errors from its top
UPDATES_PER_STEP = 4  # steps by an updated information, which cost about as much as an exact one
FIRST_STRIDE = 5.0  # the most that a first step may move an index; later ones may double the total
SHORTEST_MOVE = 1e-9  # stands for a move of 0 in a division

# The information of a standardised column is about the number of events. These are fractions of it.
NO_INFORMATION = 1e-10  # below this, a direction is not identified
THIN_INFORMATION = 1e-6  # below this, products with the shared columns are too coarse

# A fit beside shared columns has stalled if its promised gain is over some fraction of the last.
# The more shared columns there are, the slower the steps that still beat a whole fit. So that
# fraction grows with their number, between two limits.
STALL_RATIO_PER_COLUMN = 1 / 200
STALL_RATIO_LIMITS = (0.05, 0.6)
MOST_BORROWED = 1e-4  # the fraction of a fit's own information that may rest on the shared one

LEAST_CURVATURE = 1e-14  # along a step, below which rounding would spoil a BFGS update
# The information vanishes as a fit diverges, so its diagonal is raised by these before solving.
RELATIVE_JITTER = 1e-14
ABSOLUTE_JITTER = 1e-200
LEAST_EVENT_FRACTION = 1e-100  # stands for 0 in a division, if a fit has no events


class Objective(NamedTuple):
    """What is to be maximised: see `newton.maximise`."""

    likelihood: Likelihood
    columns: Floats  # (b, c, n)
    weights: Floats  # (b, n) or (1, n)
    start: Floats  # (b, n) the index at coefficients of 0
    ridge: float


class Schedule(NamedTuple):
    """When to stop, and how often to compute the information."""

    tolerance: float  # the promised gain at which a fit ends
    updates: int = 0  # BFGS updates between two computations of the information
    with_errors: bool = True  # whether the first and the last information must be computed


class SharedFit(Protocol):
    """What the steps need of `newton.Shared`."""

    @property
    def coarse(self) -> Floats:
        """The (q, n) shared columns."""

    @property
    def covariance(self) -> Floats:
        """The (q, q) inverse of their information, in the fit of them alone."""


def iterate(
    objective: Objective, schedule: Schedule, out: Fits, shared: SharedFit | None = None
) -> Ints:
    """Write each fit to `out` as it ends. Return the positions of those that stalled instead.

    Only a fit beside `shared` columns can stall.
    """
    running = _Running(objective, shared)
    stalled_positions = []
    tolerance = schedule.tolerance
    updates_left = 0 if schedule.with_errors else schedule.updates
    most_rounds = MOST_STEPS * (1 + schedule.updates // UPDATES_PER_STEP)
    for round_number in range(most_rounds):
        # 1. Evaluate the likelihood where the last step led.
        exact = updates_left == 0
        updates_left = schedule.updates if exact else updates_left - 1
        trial = running.evaluate(tolerance, exact)
        stalled = np.zeros(len(trial.rose), bool)
        may_end = np.ones(len(trial.rose), bool)
        if shared is not None:
            stalled, may_end = running.profile_out(shared, trial)
        elif round_number == 0 and objective.ridge == 0:
            running.find_unidentified(trial)

        # 2. Choose the next step.
        promised_before = running.promised
        running.choose_step(trial)

        # 3. Find the fits that are over. One whose promised gain is NaN ends too.
        ended = may_end & ~(running.damping * running.promised > tolerance)
        if shared is not None and round_number > 1:
            ratio = np.clip(len(shared.coarse) * STALL_RATIO_PER_COLUMN, *STALL_RATIO_LIMITS)
            stalled |= running.promised > np.maximum(ratio * promised_before, tolerance)
        if schedule.with_errors and not exact and ended.any():
            # Standard errors need the true information, so there is one more round.
            updates_left = 0
            ended[:] = False
        if round_number + 1 == most_rounds:
            warn_of(_out_of_steps(running.promised[~(ended | stalled)]))
            ended[:] = True

        # 4. Take the step, and set aside the fits that are over.
        running.take_step(ended)
        running.write(ended & ~stalled, out)
        stalled_positions.append(running.positions[stalled])
        going = ~(ended | stalled)
        if not going.any():
            break
        if not going.all():
            running.keep(going)
    return np.concatenate(stalled_positions)


@notice("Newton's method ran out of steps")
def _out_of_steps(promised: Floats) -> Iterator[str]:
    """Say that some fits were stopped, though their next steps promised these gains."""
    if (promised > NOTABLE_GAIN).any():
        yield (
            "A model had not converged when Newton's method ran out of steps, so its figures "
            "are approximate. Look for extreme values in the features, covariates and weights."
        )


@dataclass
class _Trial:
    """What the likelihood says where the last step led."""

    coefficients: Floats  # (b, c)
    point: Point  # its log likelihood includes the penalty
    score: Floats  # (b, c)
    information: Floats  # (b, c, c)
    rose: Flags  # (b,) whether this is the best point so far
    shared_gain: Floats | float = 0.0  # (b,) what a step in the shared columns promises
    shared_move: Floats | None = None  # (b, n) how that step moves the index


class _Running:
    """The fits that are under way."""

    # These attributes have a first axis of fits.
    BY_FIT = (
        *("positions", "events", "columns", "unidentified"),
        *("coefficients", "log_likelihood", "score", "information"),
        *("step", "promised", "move", "damping", "travelled", "index"),
    )

    def __init__(self, objective: Objective, shared: SharedFit | None) -> None:
        n_fits, n_columns, n_rows = objective.columns.shape
        self.likelihood = objective.likelihood
        self.ridge = objective.ridge
        self.weights = objective.weights
        self.identity = np.eye(n_columns)
        self.positions = np.arange(n_fits)  # among the objective's fits
        self.events = np.broadcast_to(self.weights @ self.likelihood.counted, n_fits)
        self.unidentified = np.zeros((n_fits, n_columns, n_columns))
        self.alters_columns = shared is not None
        if self.alters_columns:
            self.columns = np.array(objective.columns, float, order="C")
        else:
            self.columns = np.ascontiguousarray(objective.columns, float)

        # The best point so far.
        self.coefficients: Floats = np.zeros((n_fits, n_columns))
        self.log_likelihood = np.full(n_fits, -np.inf)
        self.score: Floats = np.zeros((n_fits, n_columns))
        self.information: Floats = self.events[:, None, None] * self.identity

        # The step from it.
        self.step: Floats = np.zeros((n_fits, n_columns))
        self.promised: Floats = np.zeros(n_fits)  # the gain that the whole step promises
        self.move: Floats = np.zeros((n_fits, n_rows))  # what the whole step adds to the index
        self.damping: Floats = np.zeros(n_fits)  # the fraction of the step that is taken
        self.travelled: Floats = np.zeros(n_fits)  # the sum of each step's largest move
        self.index = np.array(objective.start, float, order="C")  # where the step has led

    def evaluate(self, slack: float, exact: bool) -> _Trial:
        """Evaluate the likelihood at the index. A fall of under `slack` is put down to rounding.

        The information is computed if `exact`, and otherwise is updated.
        """
        coefficients = self.coefficients + self.damping[:, None] * self.step
        columns = self.columns if exact else no_columns(self.index)
        point = self.likelihood(self.index, self.weights, columns)
        log_likelihood, residuals, curvature = point
        log_likelihood -= self.ridge / 2 * (coefficients**2).sum(axis=1)
        score = (self.columns @ residuals[:, :, None])[:, :, 0] - self.ridge * coefficients
        if exact:
            information = curvature @ self.columns.mT + self.ridge * self.identity
        else:
            step = coefficients - self.coefficients
            information = _bfgs_update(self.information, step, self.score - score)

        rose = log_likelihood >= self.log_likelihood - slack
        rose &= np.isfinite(information).all(axis=(1, 2))
        if not rose.all():
            # These are not used, but must not bring NaN into the arithmetic of the whole batch.
            information[~rose] = self.identity
            score[~rose] = 0.0
            residuals[~rose] = 0.0
            curvature[~rose] = 0.0
        return _Trial(coefficients, point, score=score, information=information, rose=rose)

    def find_unidentified(self, trial: _Trial) -> None:
        """Find the directions in which there is no information, so that no step goes there."""
        eigenvalues, eigenvectors = np.linalg.eigh(trial.information)
        is_flat = eigenvalues <= NO_INFORMATION * self.events[:, None]
        flat_directions = np.where(is_flat[:, None], eigenvectors, 0.0)
        self.unidentified = flat_directions @ flat_directions.mT

    def profile_out(self, shared: SharedFit, trial: _Trial) -> tuple[Flags, Flags]:
        """Step the shared columns z, and take them out of each fit's own columns x.

        With V for the inverse of the information of z, and m for the residuals:

            the shared step is V z m,   and x loses its regression on z, (x H z') V z.

        The score and the information of x become those of what is left of it. Returns the fits
        that have stalled, and those whose x had so little left to lose that they may end.
        """
        n_fits, n_columns, n_rows = self.columns.shape
        z = shared.coarse

        # 1. Multiply z by m and by H x together. Along the middle axis, m is first.
        _, residuals, curvature = trial.point
        vectors = np.concatenate([residuals[:, None], curvature], axis=1, dtype=z.dtype)
        stacked = vectors.reshape(-1, n_rows)
        products = (stacked @ z.T).reshape(n_fits, 1 + n_columns, -1).astype(float)

        # 2. Solve. A fit that lacks some of the events has that much less information.
        all_events = self.likelihood.weights @ self.likelihood.counted
        event_fraction = np.maximum(self.events / all_events, LEAST_EVENT_FRACTION)
        slopes = products @ shared.covariance / event_fraction[:, None, None]
        explained = slopes @ products.mT

        # 3. Find the fitted values, which overwrite `vectors`, and take them out.
        np.matmul(slopes.reshape(-1, len(z)).astype(z.dtype), z, out=stacked)
        trial.shared_move = vectors[:, 0]
        trial.shared_gain = explained[:, 0, 0] / 2
        self.columns -= vectors[:, 1:]
        trial.score -= explained[:, 1:, 0]
        trial.information -= explained[:, 1:, 1:]

        # 4. Judge whether V, which is only near each fit's own, has served.
        borrowed = np.trace(explained[:, 1:, 1:], axis1=1, axis2=2)
        remaining = np.trace(trial.information, axis1=1, axis2=2)
        is_thin = np.linalg.eigvalsh(trial.information) <= THIN_INFORMATION * self.events[:, None]
        stalled = ~trial.rose | is_thin.any(axis=1)
        trial.information[stalled] = self.identity
        return stalled, ~(borrowed > MOST_BORROWED * remaining)

    def choose_step(self, trial: _Trial) -> None:
        """Choose Newton's step where the likelihood rose, and elsewhere half of the last step.

        The index is left at each fit's best point.
        """
        information = trial.information + self.unidentified
        step = solve_information(information, trial.score[:, :, None])[:, :, 0]
        promised = trial.shared_gain + (step * trial.score).sum(axis=1) / 2
        move = _combine(step, self.columns)
        if trial.shared_move is not None:
            move += trial.shared_move
        largest_move = np.maximum(move.max(axis=1), -move.min(axis=1))
        allowed_move = FIRST_STRIDE + self.travelled
        damping = np.minimum(allowed_move / np.maximum(largest_move, SHORTEST_MOVE), 1.0)

        fell = np.flatnonzero(~trial.rose)
        _add_multiples(self.index, np.where(trial.rose, 0.0, -self.damping), self.move)

        def where_it_rose(new: Floats, old: Floats) -> Floats:
            if len(fell) > 0:
                new[fell] = old[fell]
            return new

        self.coefficients = where_it_rose(trial.coefficients, self.coefficients)
        self.log_likelihood = where_it_rose(trial.point.log_likelihood, self.log_likelihood)
        self.score = where_it_rose(trial.score, self.score)
        self.information = where_it_rose(trial.information, self.information)
        self.step = where_it_rose(step, self.step)
        self.promised = where_it_rose(promised, self.promised)
        self.move = where_it_rose(move, self.move)
        self.travelled = where_it_rose(self.travelled + damping * largest_move, self.travelled)
        self.damping = where_it_rose(damping, self.damping / 2)

    def take_step(self, ended: Flags) -> None:
        """Move the index. A fit that has `ended` takes its last step only if it is at a maximum."""
        is_short = np.abs(self.step).max(axis=1, initial=0) <= DIVERGING
        at_maximum = is_short & (self.damping == 1)
        self.damping[ended & ~at_maximum] = 0.0
        _add_multiples(self.index, self.damping, self.move)

    def write(self, ended: Flags, out: Fits) -> None:
        """Write the results of some fits that have taken their last step."""
        if not ended.any():
            return
        positions = self.positions[ended]
        step = self.step[ended]
        damping = self.damping[ended]
        unidentified = self.unidentified[ended]
        last_gain = np.where(damping > 0, self.promised[ended], 0.0)
        out.log_likelihood[positions] = self.log_likelihood[ended] + last_gain
        out.coefficients[positions] = self.coefficients[ended] + damping[:, None] * step
        out.last_step[positions] = step
        # This is the inverse of the information in the identified directions, and 0 in the rest.
        out.covariance[positions] = solve_information(
            self.information[ended] + unidentified, self.identity - unidentified
        )
        out.unidentified[positions] = unidentified
        out.fitted[positions] = self.index[ended]
        if self.alters_columns:
            out.columns[positions] = self.columns[ended]

    def keep(self, going: Flags) -> None:
        """Drop all the fits but some."""
        for name in self.BY_FIT:
            setattr(self, name, getattr(self, name)[going])
        self.weights = weights_of(going, self.weights)


def _combine(steps: Floats, columns: Floats) -> Floats:
    """Give the (b, n) sums of (b, c, n) columns, each times its entry of the (b, c) steps."""
    n_fits, n_columns, n_rows = columns.shape
    if n_columns == 0:  # numpy is slow to sum nothing
        return np.zeros((n_fits, n_rows))
    if n_columns == 1:  # matmul is slow unless it can call BLAS
        return np.einsum("fj,fji->fi", steps, columns)
    return (steps[:, None] @ columns)[:, 0]


def _add_multiples(index: Floats, factors: Floats, moves: Floats) -> None:
    """Add a multiple of each fit's move to its index. A factor of 0 ignores even a move of NaN."""
    if (factors == 1).all():
        index += moves
        return
    fits = np.flatnonzero(factors)
    if len(fits) > 0:
        index[fits] += factors[fits, None] * moves[fits]


def _bfgs_update(information: Floats, step: Floats, fall: Floats) -> Floats:
    """Change the information I as little as will make it predict the score's `fall` over a `step`.

    With y for the fall and s for the step, that is ``I + y y' / (s' y) - I s s' I / (s' I s)``.
    """
    predicted = (information @ step[:, :, None])[:, :, 0]
    curvature = (step * fall).sum(axis=1)
    predicted_curvature = (step * predicted).sum(axis=1)
    usable = (curvature > LEAST_CURVATURE) & (predicted_curvature > LEAST_CURVATURE)

    def outer_product_over(vectors: Floats, divisors: Floats) -> Floats:
        divisors = np.where(usable, divisors, np.inf)
        return vectors[:, :, None] * vectors[:, None] / divisors[:, None, None]

    gained = outer_product_over(fall, curvature)
    lost = outer_product_over(predicted, predicted_curvature)
    return information + gained - lost


def solve_information(matrices: Floats, right: Floats) -> Floats:
    """Solve (b, c, c) systems that may be all but singular, for (b, c, k) right-hand sides."""
    size = matrices.shape[-1]
    jitter = np.eye(size) * (RELATIVE_JITTER * np.abs(matrices) + ABSOLUTE_JITTER)
    raised = matrices + jitter
    if size == 1:
        return right / raised
    try:
        return np.linalg.solve(raised, right)
    except np.linalg.LinAlgError:  # rounding has undone the jitter
        return np.linalg.pinv(raised) @ right
