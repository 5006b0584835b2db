"""Draw studies in which every feature has the same known effect on the outcome's quantiles.

One real feature x acts on the outcome, or on the logarithm of a life:

    y = covariate + slope x + curve x^2 + exp(spread x) (e - q),      e standard normal,

where q is e's quantile at the level that the spread leaves alone. One feature a study would take
far too many studies. So each row has other candidates for its x, drawn in the same way, and every
feature picks one of them in proportion to the likelihood of the row's outcome. Such a *copy* has
exactly the real feature's joint distribution with the outcome.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtri, softmax

import qascreen as qa

from .studies import COMPETING_SHARE, Cell, Study

CANDIDATES = 40  # for each row, the real value among them
COVARIATE_TIE = 0.5  # the correlation of the feature with the covariate
COVARIATE_SPREAD = 0.3  # the covariate moves the spread too
MEAN_LOG_FOLLOW_UP = {"light": 1.5, "heavy": 0.3}  # which censor about a fifth, and over a half
STRATA = 4


class Effect(NamedTuple):
    """What a unit of the feature does."""

    slope: float = 0.0
    curve: float = 0.0
    spread: float = 0.0
    pivot: float = 0.5  # the level that the spread leaves alone
    follow_up: float = 0.0  # its slope on the logarithm of follow-up


def draw_copies(cell: Cell, effect: Effect, width: int, rng: Generator) -> Study:
    """Draw a study with `width` copies of its real feature."""
    rows = cell["rows"]
    options: dict[str, object] = {}
    covariate = np.zeros((rows, 1))
    latent = rng.standard_normal((rows, CANDIDATES))
    if cell["given"]:
        covariate = rng.standard_normal((rows, 1))
        latent = COVARIATE_TIE * covariate + np.sqrt(1 - COVARIATE_TIE**2) * latent
        options["given"] = pd.DataFrame({"a": covariate[:, 0]})
    x = _values(cell["features"], latent)

    # 1. Draw the outcome from the first candidate, and see how likely each makes it.
    log_scales = effect.spread * x
    if effect.spread:
        log_scales += COVARIATE_SPREAD * covariate
    # A level of the cumulative incidence is a higher one among those who can have the event.
    pivot = effect.pivot / (1 - COMPETING_SHARE) if cell["competing"] else effect.pivot
    means = 0.8 * covariate + effect.slope * x + effect.curve * x**2
    means -= np.exp(log_scales) * ndtri(pivot)
    y, log_likelihoods = _normal_draw(means, log_scales, rng)
    if cell["strata"]:
        options["strata"] = rng.integers(STRATA, size=rows)
        y += 0.3 * (options["strata"] - STRATA / 2)
    if cell["weights"]:
        options["weights"] = np.exp(0.5 * rng.standard_normal(rows))

    outcome = y
    is_seen = np.ones(rows, bool)
    if cell["response"] == "log-normal":
        means = MEAN_LOG_FOLLOW_UP[cell["censoring"]] + effect.follow_up * x
        log_follow_up, of_follow_up = _normal_draw(means, np.zeros_like(x), rng)
        outcome, is_seen, is_competing = _survival(cell, np.exp(y), np.exp(log_follow_up), rng)
        log_likelihoods[is_competing] = 0.0
        log_likelihoods += of_follow_up

    # 2. Let each feature pick its candidates.
    copies = _picked(x, softmax(log_likelihoods, axis=1), width, rng)
    if cell["gaps"]:
        copies[rng.random(copies.shape) < 0.1] = np.nan
    seen_options = {name: values[is_seen] for name, values in options.items()}
    return Study(copies[is_seen], outcome[is_seen], seen_options)


def _values(kind: str, latent: np.ndarray) -> np.ndarray:
    """Turn standard normal values into features of some kind."""
    match kind:
        case "normal":
            return latent
        case "heavy-tailed":
            return np.exp(latent) / 2
        case "carriers":  # 10% of the rows
            return (latent > ndtri(0.9)).astype(float)
    raise ValueError(f"{kind!r} is not a kind of feature that has copies")


def _normal_draw(
    means: np.ndarray, log_scales: np.ndarray, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a value by each row's first candidate. Give its log likelihood under each one too."""
    scales = np.exp(log_scales)
    values = rng.normal(means[:, 0], scales[:, 0])
    z = (values[:, None] - means) / scales
    return values, -z * z / 2 - log_scales


def _survival(
    cell: Cell, life: np.ndarray, follow_up: np.ndarray, rng: Generator
) -> tuple[qa.Surv, np.ndarray, np.ndarray]:
    """Give the outcome, who is seen at all, and whose life would end by a competing event."""
    rows = len(life)
    is_competing = np.zeros(rows, bool)
    if cell["competing"]:
        is_competing = rng.random(rows) < COMPETING_SHARE
        life = np.where(is_competing, rng.exponential(2, rows), life)
    entry = np.zeros(rows)
    if cell["entry"]:
        entry = np.maximum(rng.uniform(-0.5, 1, rows), 0)

    has_ended = life <= entry + follow_up
    outcome = qa.Surv(
        np.minimum(life, entry + follow_up),
        has_ended & ~is_competing,
        entry if cell["entry"] else None,
        has_ended & is_competing if cell["competing"] else None,
    )
    return outcome, life > entry, is_competing


def _picked(candidates: np.ndarray, chances: np.ndarray, width: int, rng: Generator) -> np.ndarray:
    """Pick `width` of each row's candidates, with replacement."""
    picks = [rng.choice(row, width, p=own) for row, own in zip(candidates, chances, strict=True)]
    return np.array(picks)
