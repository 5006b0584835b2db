"""The one optimiser: Newton's method with step halving, for many fits of any likelihood at once.

The information costs a pass over the rows for each column, and the slope two products. So columns
that all the fits share are stepped by their information in the fit of them alone. A fit for which
that stalls is finished with the whole information. In a large fit of many columns, the information
is mostly updated from the change in the slope (BFGS), and is computed only now and then.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from qascreen.core.arrays import SINGLE_FROM, Flags, Floats, product_type
from qascreen.jit.compiled import kernel
from qascreen.jit.loops import add_multiple, combine, extremes

MOST_STEPS = 100
TOLERANCE = 1e-10  # of the gain that one more step promises
BOUNDED_TOLERANCE = 1e-7  # will do under a ridge, or where a fit that runs away stalls long before
LIKELIHOOD_TOLERANCE = 1e-3  # for a large study's likelihood alone: the last gain is known to 2%
DIVERGING = 0.01  # a step this long, once the gain has vanished, shows that there is no maximum
STRIDE = 5.0  # the most that a first step may move an index. Each later one may double the way
FLAT = 1e-10  # of the events: the information below which a direction is not identified
THIN = 1e-6  # of the events: the information below which the shared products are too coarse
NARROW = 3  # shared columns, up to which their information is cheaper than the extra steps
# The share of the last promised gain, past which the shared information is too poor, is the number
# of shared columns over WIDE: the more there are, the slower the steps that beat a whole fit.
STALLED, WIDE = (0.05, 0.6), 200
LEAK = 1e-4  # the share of a fit's own information that may rest on the shared one
BROAD, UPDATES = 16, 20  # columns from which the information is updated, and how often in a row
CELLS = 2_000_000  # of shared columns that are copied for whole fits at once


class Point(NamedTuple):
    """A likelihood at b indexes."""

    log_likelihood: Floats  # (b,)
    residuals: Floats  # (b, n) weighted: the slope in each row's index
    curvature: Floats  # (b, c, n) some columns, times the information in the rows' indexes


class Likelihood(Protocol):
    """It takes (b, n) indexes, (b, n) or (1, n) weights, and (b, c, n) columns."""

    weights: Floats  # (n,) the case weights
    counted: Flags  # (n,) the rows to which the information is about proportional

    def __call__(self, index: Floats, weights: Floats, columns: Floats) -> Point: ...

    def influences(self, index: Floats, weights: Floats, columns: Floats) -> Floats:
        """Return each row's term in the slope of each column, for a sandwich."""


class Fits(NamedTuple):
    """b fits of c columns."""

    log_likelihood: Floats  # (b,)
    coefficients: Floats  # (b, c)
    drift: Floats  # (b, c) the step that is left, which is large where there is no finite best
    covariance: Floats  # (b, c, c) from the information
    hidden: Floats  # (b, c, c) projects on the directions that the data say nothing of
    fitted: Floats  # (b, n) the index
    columns: Floats  # (b, c, n) less what the shared ones explain

    @property
    def diverged(self) -> Flags:
        """Flag the coefficients that did not settle."""
        return np.abs(self.drift) > DIVERGING


class Shared(NamedTuple):
    """Columns that are in every fit, with the fit of them alone."""

    columns: Floats  # (q, n)
    fitted: Floats  # (n,) the index
    covariance: Floats  # (q, q)
    coarse: Floats  # the columns as they enter products. Later steps mend an earlier one's rounding

    @classmethod
    def of(
        cls, likelihood: Likelihood, columns: Floats, ridge: float = 0.0, near: Floats | None = None
    ) -> "Shared":
        """Fit them, from an index in their span that is `near` the answer if one is known."""
        if not len(columns):
            return cls(columns, np.zeros(columns.shape[1]), np.empty((0, 0)), columns)
        fit = fit_one(likelihood, columns, ridge, near)
        return cls(
            columns, fit.fitted, fit.covariance, columns.astype(product_type(len(fit.fitted)))
        )


def fit_one(
    likelihood: Likelihood, columns: Floats, ridge: float = 0.0, offset: Floats | None = None
) -> Fits:
    """Fit one model of any width, with a penalty of ``ridge / 2`` times the sum of squares."""
    start = np.zeros((1, columns.shape[1])) if offset is None else offset[None]
    fits = maximise(likelihood, columns[None], likelihood.weights[None], start, ridge=ridge)
    return Fits._make(each[0] for each in fits)


def fitted_index(likelihood: Likelihood, columns: Floats, ridge: float) -> Floats:
    """Fit uncorrelated columns of unit variance under a ridge, where only the index is wanted."""
    start, weights = np.zeros((1, columns.shape[1])), likelihood.weights[None]
    if not len(columns):
        return start[0]
    fits = _blank(columns[None], False)
    _iterate(likelihood, columns[None], weights, start, None, ridge, fits, with_errors=False)
    return fits.fitted[0]


def _blank(columns: Floats, own_columns: bool) -> Fits:
    b, c, n = columns.shape
    return Fits(
        np.zeros(b), np.zeros((b, c)), np.zeros((b, c)), np.zeros((b, c, c)), np.zeros((b, c, c)),
        np.empty((b, n)), np.empty((b, c, n)) if own_columns else columns,
    )  # fmt: skip


def maximise(
    likelihood: Likelihood,
    columns: Floats,
    weights: Floats,
    start: Floats,
    shared: Shared | None = None,
    ridge: float = 0.0,
) -> Fits:
    """Fit each set of columns, which should be of a moderate scale, from a (b, n) index."""
    (b, _, n), held = columns.shape, None if shared is None else shared.columns
    fits = _blank(columns, held is not None and len(held) > 0)
    if held is None or not len(held):
        _iterate(likelihood, columns, weights, start, None, ridge, fits)
        return fits
    left, q = np.arange(b), len(held)
    if q > NARROW:
        left = _iterate(likelihood, columns, weights, start, shared, ridge, fits)
    size = max(CELLS // (q * n), 1)
    for part in (left[at : at + size] for at in range(0, len(left), size)):
        both = np.concatenate([np.broadcast_to(held, (len(part), q, n)), columns[part]], axis=1)
        whole = maximise(likelihood, both, _some(weights, part), start[part], ridge=ridge)
        covariance = whole.covariance[:, q:, q:]
        explained = _solve(covariance + whole.hidden[:, q:, q:], whole.covariance[:, q:, :q])
        parts: Any = whole.log_likelihood, whole.coefficients[:, q:], whole.drift[:, q:], covariance
        parts += whole.hidden[:, q:, q:], whole.fitted, columns[part] + explained @ held
        for out, values in zip(fits, parts, strict=True):
            out[part] = values
    return fits


def _iterate(
    likelihood: Likelihood,
    columns: Floats,
    weights: Floats,
    start: Floats,
    shared: Shared | None,
    ridge: float,
    out: Fits,
    with_errors: bool = True,
) -> Any:
    """Write each fit to `out` as it ends. Return those that the shared information failed."""
    tolerance = TOLERANCE if shared is None and not ridge else BOUNDED_TOLERANCE
    large = columns.shape[2] >= SINGLE_FROM
    if shared is not None and not columns.shape[1] and large:
        tolerance = LIKELIHOOD_TOLERANCE
    updates = UPDATES if large and shared is None and columns.shape[1] >= BROAD else 0
    left = 0 if with_errors else updates  # before the information is next computed
    events = np.broadcast_to(weights @ likelihood.counted, len(columns))
    now = _Running(columns if shared is None else columns.copy(), start, events)
    all_events, failed = likelihood.weights @ likelihood.counted, [np.zeros(0, int)]
    most = MOST_STEPS * (1 + updates // 4)
    for count in range(most):
        trial, exact = now.look(likelihood, weights, ridge, tolerance, not left), not left
        left = updates if exact else left - 1
        stalled, leaking = np.zeros((2, len(now.at)), bool)
        if shared is not None:
            stalled, leaking = now.hold(trial, shared, all_events)
        elif not count and not ridge:
            now.hide_flat_directions(trial)
        before = now.promised
        now.aim(trial)
        ended = ~(now.damping * now.promised > tolerance)
        if shared is not None and count > 1:
            slowest = np.clip(len(shared.columns) / WIDE, *STALLED)
            stalled |= now.promised > np.maximum(slowest * before, tolerance)
        if with_errors and not exact and ended.any():
            left, ended = 0, np.zeros_like(ended)
        ended = (ended & ~leaking) | (count + 1 == most)
        now.advance(ended)
        now.record(np.flatnonzero(ended & ~stalled), out, shared is not None)
        failed.append(now.at[stalled])
        going = ~(ended | stalled)
        if not going.any():
            break
        if not going.all():
            vars(now).update({name: values[going] for name, values in vars(now).items()})
            weights = _some(weights, going)
    return np.concatenate(failed)


@dataclass
class _Trial:
    """What the likelihood says where the last step led."""

    beta: Floats
    point: Point
    information: Floats
    slope: Floats
    better: Flags
    shared_gain: Any = 0.0  # that a step in the shared columns promises
    shared_move: Any = None


class _Running:
    """The fits that are under way. Every attribute has a row for each."""

    def __init__(self, columns: Floats, start: Floats, events: Floats) -> None:
        b, c, n = columns.shape
        self.at, self.events = np.arange(b), events
        self.columns = np.require(columns, float, ["C", "W"])
        self.index, self.move = np.array(start, order="C"), np.empty((b, n))
        # The rest describe the best point so far. The index lies `damping` of a step beyond it.
        self.beta, self.step, self.slope = np.zeros((3, b, c))
        self.information, self.hidden = events[:, None, None] * np.eye(c), np.zeros((b, c, c))
        self.promised, self.damping, self.way = np.zeros((3, b))
        self.log_likelihood = np.full(b, -np.inf)

    def look(
        self, likelihood: Likelihood, weights: Floats, ridge: float, slack: float, exact: bool
    ) -> _Trial:
        """Evaluate the likelihood at the index."""
        beta, identity = self.beta + self.damping[:, None] * self.step, np.eye(self.beta.shape[1])
        point = likelihood(self.index, weights, self.columns if exact else self.columns[:, :0])
        log_likelihood, residuals, curvature = point
        log_likelihood -= ridge / 2 * (beta**2).sum(axis=1)
        slope = (self.columns @ residuals[:, :, None])[:, :, 0] - ridge * beta
        if exact:
            information = curvature @ self.columns.transpose(0, 2, 1) + ridge * identity
        else:
            information = _updated(self.information, beta - self.beta, self.slope - slope)
        better = (log_likelihood >= self.log_likelihood - slack) & np.isfinite(information).all(
            axis=(1, 2)
        )
        information[~better] = identity
        slope[~better] = residuals[~better] = curvature[~better] = 0.0
        return _Trial(beta, point, information, slope, better)

    def hide_flat_directions(self, trial: _Trial) -> None:
        """Find those that the data say nothing of."""
        sizes, directions = np.linalg.eigh(trial.information)
        flat = directions * (sizes <= FLAT * self.events[:, None])[:, None]
        self.hidden = flat @ flat.transpose(0, 2, 1)

    def hold(self, trial: _Trial, shared: Shared, all_events: Any) -> tuple[Flags, Flags]:
        """Take the shared columns out of each fit's own, and out of its information and slope.

        Flags the fits that the shared information cannot serve, and those that still rest on it.
        """
        (b, c, n), (_, residuals, curvature), held = self.columns.shape, trial.point, shared.coarse
        lines = np.concatenate([residuals[:, None], curvature], axis=1, dtype=held.dtype)
        products = (lines.reshape(-1, n) @ held.T).reshape(b, 1 + c, -1).astype(float)
        share = np.maximum(self.events / all_events, 1e-100)
        steps = products @ shared.covariance / share[:, None, None]
        np.matmul(steps.reshape(-1, len(held)).astype(held.dtype), held, out=lines.reshape(-1, n))
        explained = steps @ products.transpose(0, 2, 1)
        trial.shared_gain, trial.shared_move = explained[:, 0, 0] / 2, lines.reshape(b, -1)
        self.columns -= lines[:, 1:]
        trial.information -= explained[:, 1:, 1:]
        trial.slope -= explained[:, 1:, 0]
        leak, own = (np.einsum("fii->f", a) for a in (explained[:, 1:, 1:], trial.information))
        thin = np.linalg.eigvalsh(trial.information) <= THIN * self.events[:, None]
        stalled = ~trial.better | thin.any(axis=1)
        trial.information[stalled] = np.eye(c)
        return stalled, leak > LEAK * own

    def aim(self, trial: _Trial) -> None:
        """Take Newton's step from a better point, and otherwise half of the last step."""
        step = _solve(trial.information + self.hidden, trial.slope[:, :, None])[:, :, 0].copy()
        moves = np.empty((0, 0), np.float32) if trial.shared_move is None else trial.shared_move
        length = np.zeros(len(step))
        _aim(self.columns, step, moves, trial.better, self.damping, self.index, self.move, length)
        damping = np.minimum((STRIDE + self.way) / np.maximum(length, 1e-9), 1.0)
        taken = {
            "beta": trial.beta,
            "log_likelihood": trial.point.log_likelihood,
            "information": trial.information,
            "slope": trial.slope,
            "step": step,
            "promised": trial.shared_gain + (step * trial.slope).sum(axis=1) / 2,
            "damping": damping,
            "way": self.way + damping * length,
        }
        self.damping /= 2
        for name, values in taken.items():
            values[~trial.better] = getattr(self, name)[~trial.better]
            setattr(self, name, values)

    def advance(self, ended: Flags) -> None:
        """Take a last step too, unless it leads nowhere: at a maximum it vanishes with the gain."""
        last = (np.abs(self.step).max(axis=1, initial=0) <= DIVERGING) & (self.damping == 1)
        self.damping[ended] = last[ended]
        _advance(self.index, self.damping, self.move)

    def record(self, ended: Any, out: Fits, own_columns: bool) -> None:
        """Write some fits to `out`."""
        if not len(ended):
            return
        at, step, hidden = self.at[ended], self.step[ended], self.hidden[ended]
        last, shown = self.damping[ended], np.eye(step.shape[1]) - hidden
        out.log_likelihood[at] = self.log_likelihood[ended] + np.where(
            last, self.promised[ended], 0.0
        )
        out.coefficients[at], out.drift[at] = self.beta[ended] + last[:, None] * step, step
        out.covariance[at] = _solve(self.information[ended] + hidden, shown)
        out.hidden[at], out.fitted[at] = hidden, self.index[ended]
        if own_columns:
            out.columns[at] = self.columns[ended]


@kernel
def _aim(
    columns: Floats,
    steps: Floats,
    shared: Floats,
    better: Flags,
    damping: Floats,
    index: Floats,
    move: Floats,
    lengths: Floats,
) -> None:
    """Find the next move of each fit that rose, and take back the last of each that did not."""
    _, c, n = columns.shape
    for f in range(len(index)):
        if better[f]:
            combine(columns[f], steps[f], c, move[f], n)
            if len(shared):
                add_multiple(move[f], 1.0, shared[f], n)
            least, most = extremes(move[f])
            lengths[f] = max(-least, most)
        elif damping[f]:
            add_multiple(index[f], -damping[f], move[f], n)


@kernel
def _advance(index: Floats, damping: Floats, move: Floats) -> None:
    for f in range(len(index)):
        if damping[f]:
            add_multiple(index[f], damping[f], move[f], index.shape[1])


def _updated(information: Floats, step: Floats, fall: Floats) -> Floats:
    """Change the information as little as will make it foretell the slope's `fall` over a step."""
    foretold = (information @ step[:, :, None])[:, :, 0]
    sizes = np.array([(step * fall).sum(axis=1), (step * foretold).sum(axis=1)])
    sizes = np.where((sizes > 1e-14).all(axis=0), sizes, np.inf)[:, :, None, None]
    gained, lost = (each[:, :, None] * each[:, None] for each in (fall, foretold))
    return information + gained / sizes[0] - lost / sizes[1]


def _solve(matrices: Floats, right: Floats) -> Floats:
    """The diagonal is raised a little, since the information vanishes as a fit runs away."""
    size = matrices.shape[-1]
    raised = matrices + np.eye(size) * (1e-14 * np.abs(matrices) + 1e-200)
    try:
        return right / raised if size == 1 else np.linalg.solve(raised, right)
    except np.linalg.LinAlgError:  # rounding has undone that
        return np.linalg.pinv(raised) @ right


def _some(weights: Floats, fits: Any) -> Floats:
    return weights if len(weights) == 1 else weights[fits]
