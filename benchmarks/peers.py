"""The whole warm `screen` call beside other ways to do the same median regressions."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import qascreen as qa

from .harness import (
    N,
    P,
    features,
    frame,
    has_r,
    in_r,
    print_table,
    seconds,
    turns,
    warm_seconds,
    worth_of_two_threads,
)

STATSMODELS_FEATURES = 50  # of each turn's 500: all would take minutes
EXACT = 1e-10  # how near to ours the losses of an exact solver must come, relatively
ITERATIVE = 1e-4  # and those of statsmodels, which stops short of the optimum
OUR_THREADS = {"qascreen, two threads": 2, "qascreen, one thread": 1}


class Fits(NamedTuple):
    """A peer's work on some features."""

    seconds: float
    losses: np.ndarray  # of each feature that it fitted, from the first on


class Peer(NamedTuple):
    """Another solver, in a loop over the features."""

    name: str
    loop: Callable[[np.ndarray, np.ndarray], Fits]
    is_installed: bool
    tolerance: float


def default_basis(feature: np.ndarray) -> np.ndarray:
    """Build the default basis without qascreen: a tent at each end, and one at each tertile."""
    knots = np.quantile(feature, [0, 1 / 3, 2 / 3, 1])
    tents = [np.interp(feature, knots, heights) for heights in np.eye(len(knots))]
    return np.asfortranarray(np.column_stack(tents))


def median_losses(residuals: ArrayLike) -> np.ndarray:
    """Give the check loss at the median, from (features, subjects) residuals."""
    return np.abs(residuals).sum(axis=1) / 2


def r_loop(x: np.ndarray, y: np.ndarray) -> Fits:
    """Fit each feature by quantreg's `rq`."""
    elapsed, *losses = in_r(Path(__file__).with_name("peers.R"), np.vstack([y, x.T]))
    return Fits(elapsed, np.array(losses))


def fortran_loop(x: np.ndarray, y: np.ndarray) -> Fits:
    """Time only the solver: its bases and work arrays are made beforehand."""
    from pinball._native import rqbr
    from pinball.linear.solvers.br import _derive_br_params

    shared = _derive_br_params(default_basis(x[:, 0]), y, 0.5)
    problems = [shared | {"a": default_basis(feature)} for feature in x.T]

    def solve_all() -> None:
        for problem in problems:
            rqbr(**problem)

    elapsed = warm_seconds(solve_all, rounds=3)
    # The solver writes every problem's residuals into the same work array.
    residuals = [rqbr(**problem)[2].copy() for problem in problems]
    return Fits(elapsed, median_losses(residuals))


def statsmodels_loop(x: np.ndarray, y: np.ndarray) -> Fits:
    """Fit the first few features by reweighted least squares."""
    from statsmodels.regression.quantile_regression import QuantReg

    bases = [default_basis(feature) for feature in x.T[:STATSMODELS_FEATURES]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        residuals = [QuantReg(y, basis).fit(q=0.5).resid for basis in bases]
        elapsed = time.perf_counter() - start
    return Fits(elapsed, median_losses(residuals))


def list_peers() -> list[Peer]:
    """List the peers, whether or not they are installed."""
    has_pinball = find_spec("pinball") is not None
    return [
        Peer("R, a loop of `rq(y ~ bs(x))`", r_loop, has_r("quantreg"), EXACT),
        Peer("Barrodale-Roberts Fortran (`pinball-qr`)", fortran_loop, has_pinball, EXACT),
        Peer("statsmodels, a loop of `QuantReg`", statsmodels_loop, True, ITERATIVE),
    ]


def checked_gap(peer: Peer, fits: Fits, our_losses: np.ndarray) -> float:
    """Give the largest relative gap in loss. Stop if the peer solved some other problem."""
    gap = np.abs(fits.losses / our_losses[: len(fits.losses)] - 1).max()
    if np.isnan(gap) or gap > peer.tolerance:
        raise SystemExit(f"{peer.name}: a loss is {gap:.1e} of itself from qascreen's")
    return gap


def print_ratios(
    peers: list[Peer], per_feature: dict[str, list[float]], gaps: dict[str, list[float]]
) -> None:
    """Print the median time for a feature, and each peer's over ours."""
    microseconds = {name: 1e6 * np.median(times) for name, times in per_feature.items()}
    rows = [[name, f"{microseconds[name]:.1f}", "", "", ""] for name in OUR_THREADS]
    for peer in peers:
        if not peer.is_installed:
            rows.append([peer.name, "not installed", "", "", ""])
            continue
        theirs = microseconds[peer.name]
        ratios = [f"{theirs / microseconds[name]:,.1f}x" for name in OUR_THREADS]
        rows.append([peer.name, f"{theirs:,.0f}", *ratios, f"{max(gaps[peer.name]):.0e}"])
    header = ["µs a feature", "ratio, two threads", "ratio, one thread", "largest gap in loss"]
    print_table([f"n = {N}, p = {P}", *header], rows)


def measure() -> None:
    """Print the ratios, having checked that every peer reaches the same losses."""
    x = features()
    data = frame(x)
    y = data["y"].to_numpy()
    screen = partial(qa.screen, "y ~ .", data, progress=False)
    table = screen().to_frame().set_index("feature")
    our_losses = table.loc[data.columns[:P], "loss"].to_numpy()
    ours = {name: partial(screen, n_jobs=threads) for name, threads in OUR_THREADS.items()}
    peers = list_peers()
    installed = [peer for peer in peers if peer.is_installed]

    per_feature = defaultdict(list)
    gaps = defaultdict(list)
    thread_gains = []
    for columns in turns():
        for name, elapsed in seconds(ours, rounds=7).items():
            per_feature[name].append(elapsed / P)
        thread_gains.append(worth_of_two_threads())
        for peer in installed:
            fits = peer.loop(x[:, columns], y)
            per_feature[peer.name].append(fits.seconds / len(fits.losses))
            gaps[peer.name].append(checked_gap(peer, fits, our_losses[columns]))

    print_ratios(peers, per_feature, gaps)
    print(f"Two threads did plain arithmetic {np.median(thread_gains):.1f}x as fast as one.\n")
