"""Draw a study for any cell of the calibration grid. It uses nothing of qascreen but `Surv`.

To add an option, name it in `AXES`, and give it a branch in the function of its axis. The first
value of each axis is its default.

The manual publishes what these draws give. Some are made even in the cells that do not use them,
and removing or moving one changes every figure that follows it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtr, ndtri

import qascreen as qa

Option = str | int | None
Cell = dict[str, Option]  # the option that is chosen on each axis
Features = np.ndarray | pd.DataFrame
Outcome = np.ndarray | qa.Surv

SURVIVAL = ("Cox's", "log-normal", "cured", "crossing", "tied")
AXES: dict[str, tuple[Option, ...]] = {
    "response": (*SURVIVAL, "continuous", "skewed", "binary", "rare binary", "grades", "counts"),
    "features": ("normal", "heavy-tailed", "many zeros", "carriers", "dosages", "rare level"),
    "tied to": (None, "covariates", "follow-up", "design"),
    "gaps": (None, "at random", "by covariates", "by risk"),
    "given": (None, "one", "several", "a factor"),
    "strata": (None, "few", "many", "pairs"),
    "entry": (None, "delayed"),
    "weights": (None, "survey", "by outcome"),
    "competing": (None, "competing"),
    "cluster": (None, "clusters"),
    "interaction": (None, "two arms", "three arms", "dose"),
    "method": ("all", "score", "cox"),
    "rows": (400, 100, 2000, 20_000),
}
DESIGN = ("strata", "entry", "weights", "competing", "cluster", "interaction")

REAL_FEATURE = 0  # its column; all the others are null
PLANTED_Z = 3.5  # about what the best test would give the real feature, if no design cost it power
LARGEST_EFFECT = 3  # on one person's index, or a few carriers would get an absurd risk
LEAST_DEVIATION = 0.05  # of the real feature, which is constant if it happens to have no carrier
TIE = 0.6  # the correlation of the null features with what they are tied to
OVERSAMPLING = 3  # people for each row, where the rows are sampled by their outcome
CARRIERS = 12  # of a rare feature, on average, where the size of the study allows
COMPETING_SHARE = 0.3
CURED_LIFE = 1e9  # far beyond any follow-up
# What a row of a coarse outcome is worth, beside a row of a continuous one.
INFORMATION = {"binary": 0.2, "rare binary": 0.06, "grades": 0.3}
# Cuts of a standard normal value into equal arms.
ARM_CUTS = {"two arms": [0.0], "three arms": [-0.43, 0.43]}


class Study(NamedTuple):
    """The first column of `x` is a real feature, and the rest are null."""

    x: Features
    y: Outcome
    options: dict[str, object]  # for `screen_matrix`


@dataclass
class People:
    """All that precedes the outcome. Each array has a value for each person."""

    index: np.ndarray  # the linear predictor, which is high for a short life
    cluster: np.ndarray  # without clusters, each person is alone in one
    given: pd.DataFrame  # the covariates as the screen sees them
    sick: np.ndarray  # those who are measured, where the gaps go by risk
    # The three standard scores to which null features may be tied.
    covariates: np.ndarray  # the covariates' part of the index
    follow_up: np.ndarray  # high for a long follow-up
    design: np.ndarray  # drives the strata's risks, the entry, the weights and the arms
    stratum: np.ndarray | None = None
    arm: np.ndarray | None = None  # the treatment as the screen sees it
    dose: np.ndarray | None = None  # the treatment as a standard score

    def __len__(self) -> int:
        return len(self.index)


class Sample(NamedTuple):
    """The people who are in the study."""

    rows: np.ndarray
    weights: np.ndarray | None


def is_possible(cell: Cell) -> bool:
    """Tell whether the options of a cell, which may be partly filled, make sense together."""

    def may_have(axis: str) -> bool:
        return axis not in cell or cell[axis] is not None

    tied_to = cell.get("tied to")
    needs_times = cell.get("entry") or cell.get("competing") or tied_to == "follow-up"
    needs_survival = needs_times or cell.get("method") == "cox"
    if needs_survival and cell.get("response", "Cox's") not in SURVIVAL:
        return False

    needs_covariates = tied_to == "covariates" or cell.get("gaps") == "by covariates"
    if needs_covariates and not may_have("given"):
        return False
    if tied_to == "design" and not any(may_have(axis) for axis in DESIGN):
        return False

    # Sampling people one by one would break up their groups.
    comes_in_groups = cell.get("cluster") or cell.get("strata") == "pairs"
    if comes_in_groups and cell.get("weights") == "by outcome":
        return False

    has_five_cases = cell.get("rows") == 100 and cell.get("response") == "rare binary"
    return not has_five_cases


def draw(cell: Cell, width: int, rng: Generator) -> Study:
    """Draw a study with `width` null features."""
    people = _people(cell, rng)
    latent = _normal_values(cell, people.cluster, 1, rng)
    real = _observed(cell["features"], latent, rng)[:, 0]
    people.index += _planted_effect(cell, real, people)

    if cell["response"] in SURVIVAL:
        outcome, is_seen = _survival_outcome(cell, people, rng)
    else:
        outcome = _complete_outcome(cell["response"], people.index, rng)
        is_seen = np.ones(len(people), bool)
    sample = _sample(cell, people, outcome, is_seen, rng)

    nulls = _null_features(cell, people, sample.rows, width, rng)
    x = np.column_stack([real[sample.rows], nulls])
    is_missing = rng.random(x.shape) < _chance_of_a_gap(cell, people, sample.rows)
    x[is_missing] = np.nan
    if cell["features"] == "rare level":
        x = pd.DataFrame({number: pd.Categorical(column) for number, column in enumerate(x.T)})

    # An interaction is on the scale that is written, and these effects multiply.
    if cell["interaction"] and cell["response"] == "skewed":
        outcome = np.log(outcome)
    if cell["interaction"] and cell["response"] == "counts":
        outcome = np.log(outcome + 1)

    options = _design_options(cell, people, sample) | _method_options(cell)
    return Study(x, outcome[sample.rows], options)


# The people


def _people(cell: Cell, rng: Generator) -> People:
    """Draw all that precedes the outcome, but for the features."""
    count = cell["rows"]
    if cell["weights"] == "by outcome":
        count *= OVERSAMPLING
    cluster = np.arange(count)
    if cell["cluster"]:
        sizes = rng.integers(1, 5, count)
        cluster = np.repeat(cluster, sizes)[:count]

    *measurements, follow_up, design, frailty = rng.standard_normal((6, count))
    given, covariates = _covariates(cell["given"], *measurements)
    sick = rng.random(count) < 0.5

    index = np.zeros(count)
    if cell["given"]:
        index += 0.9 * covariates
    if cell["cluster"]:
        index += 0.8 * frailty[cluster]
        design = design[cluster]
    if cell["gaps"] == "by risk":
        index += np.where(sick, 0.55, -0.55)

    people = People(index, cluster, given, sick, covariates, follow_up, design)
    if cell["strata"]:
        _add_strata(cell["strata"], people, rng)
    if cell["interaction"]:
        _add_treatment(cell["interaction"], people, rng)
    return people


def _covariates(
    kind: Option, a: np.ndarray, b: np.ndarray, c: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Make the covariates from three normal values. Give them, and their standardised effect."""
    if kind == "several":
        # The last acts through its logarithm, which the screen is not told.
        return pd.DataFrame({"a": a, "b": b, "c": np.exp(c)}), (a + b + 0.5 * c) / 1.5
    if kind == "a factor":
        level = np.digitize(a, [-0.8, 0, 1.2])
        return pd.DataFrame({"a": pd.Categorical(level)}), (level - level.mean()) / level.std()
    return pd.DataFrame({"a": a}), a


def _add_strata(kind: Option, people: People, rng: Generator) -> None:
    """Cut the people into equal strata, each with a risk of its own."""
    count = len(people)
    strata = {"few": 4, "many": max(count // 12, 2), "pairs": count // 2}[kind]
    people.stratum = np.arange(count) * strata // count
    people.design = rng.standard_normal(strata)[people.stratum]
    people.index += 0.6 * people.design


def _add_treatment(kind: Option, people: People, rng: Generator) -> None:
    """Give each person a dose or an arm, which depends on the design and acts on the risk."""
    dose = 0.5 * people.design + 0.87 * rng.standard_normal(len(people))
    if kind == "dose":
        people.arm = dose
    else:
        cuts = ARM_CUTS[kind]
        arm_number = np.digitize(dose, cuts)
        people.arm = np.array(["A", "B", "C"])[arm_number]
        dose = arm_number - len(cuts) / 2
    people.dose = dose / dose.std()
    people.index += 0.3 * people.dose


# The features


def _normal_values(cell: Cell, cluster: np.ndarray, width: int, rng: Generator) -> np.ndarray:
    """Draw (rows, width) standard normal values, which correlate 0.81 within a cluster."""
    own = rng.standard_normal((len(cluster), width))
    if not cell["cluster"]:
        return own
    shared = rng.standard_normal((cluster.max() + 1, width))
    return 0.9 * shared[cluster] + 0.436 * own


def _observed(kind: Option, latent: np.ndarray, rng: Generator) -> np.ndarray:
    """Turn (rows, width) standard normal values into features of some kind."""
    rows, width = latent.shape
    frequencies = np.clip(CARRIERS / rows, 0.005, 0.06) * rng.uniform(0.3, 1.7, width)
    is_carrier = latent > -ndtri(frequencies)
    match kind:
        case "normal":
            return latent
        case "heavy-tailed":
            return np.exp(1.5 * latent)
        case "many zeros":  # 85% of them
            return np.ceil(10 * np.maximum(latent - 1.04, 0))
        case "carriers":
            return is_carrier.astype(float)
        case "dosages":
            return np.abs(is_carrier.astype(float) + 0.01 * rng.standard_normal(latent.shape))
        case "rare level":
            common_level = np.where(latent > 0, 1.0, 0.0)
            return np.where(is_carrier, 2.0, common_level)
    raise ValueError(f"{kind!r} is not a kind of feature")


def _null_features(
    cell: Cell, people: People, rows: np.ndarray, width: int, rng: Generator
) -> np.ndarray:
    """Draw features with no effect of their own, which may go with something that has one."""
    latent = _normal_values(cell, people.cluster[rows], width, rng)
    if cell["tied to"]:
        causes = {
            "covariates": people.covariates,
            "follow-up": people.follow_up,
            "design": people.design,
        }
        cause = causes[cell["tied to"]]
        latent = TIE * cause[rows, None] + np.sqrt(1 - TIE**2) * latent
    return _observed(cell["features"], latent, rng)


def _planted_effect(cell: Cell, real: np.ndarray, people: People) -> np.ndarray:
    """Give the real feature an effect on the index that shrinks as the study grows."""
    if cell["features"] == "rare level":
        shape = np.where(real == 2, 1.0, 0.0)
    elif cell["features"] == "heavy-tailed":
        shape = np.log(real)
    else:
        shape = real
    shape = (shape - shape.mean()) / max(shape.std(), LEAST_DEVIATION)

    if cell["response"] in SURVIVAL:
        information = _event_share(cell)
    else:
        information = INFORMATION.get(cell["response"], 1.0)
    slope = PLANTED_Z / np.sqrt(information * cell["rows"])
    effect = np.clip(slope * shape, -LARGEST_EFFECT, LARGEST_EFFECT)
    if cell["interaction"]:
        return effect * people.dose
    return effect


def _chance_of_a_gap(cell: Cell, people: People, rows: np.ndarray) -> float | np.ndarray:
    """Give the chance that a value is missing: one for all, or (rows, 1)."""
    match cell["gaps"]:
        case "at random":
            return 0.1
        case "by covariates":
            return 0.6 * expit(2 * people.covariates[rows, None])
        case "by risk":
            return np.where(people.sick[rows, None], 0.02, 1.0)
    return 0.0


# The outcome


def _complete_outcome(kind: Option, index: np.ndarray, rng: Generator) -> np.ndarray:
    """Draw an outcome that is never censored."""
    count = len(index)
    match kind:
        case "continuous":
            return index + rng.standard_normal(count)
        case "skewed":
            return np.exp(index + rng.standard_normal(count))
        case "many zeros":  # 40% of them. Only the cells of `quantile_cells` have it
            return np.maximum(index + rng.standard_normal(count) + 0.3, 0)
        case "binary":
            return (rng.random(count) < expit(index - 0.5)).astype(float)
        case "rare binary":
            return (rng.random(count) < expit(index - 3)).astype(float)
        case "grades":
            return np.digitize(index + rng.logistic(size=count), [-1, 0.5, 2]).astype(float)
        case "counts":
            return rng.poisson(np.exp(np.minimum(index, 6))).astype(float)
    raise ValueError(f"{kind!r} is not a kind of response")


def _event_share(cell: Cell) -> float:
    """Give about the share of people whose life ends during their follow-up."""
    if cell["rows"] == 100 or cell["weights"] == "by outcome":
        return 0.3
    return 0.55


def _survival_outcome(cell: Cell, people: People, rng: Generator) -> tuple[qa.Surv, np.ndarray]:
    """Draw the outcome, and mark who is seen. Those who end before they enter are not."""
    life = _lives(cell, people, rng)
    is_competing = np.zeros(len(people), bool)
    if cell["competing"]:
        is_competing = rng.random(len(people)) < COMPETING_SHARE
        life = np.where(is_competing, _competing_lives(cell, people, rng), life)

    typical_life = np.quantile(life, _event_share(cell))
    if typical_life >= CURED_LIFE / 10:  # so many are cured that the quantile is among them
        typical_life = 2.0
    follow_up = _follow_up_times(cell, people, typical_life, rng)
    entry = _entry_times(cell, people, typical_life, rng)
    if cell["response"] == "tied":
        life = np.ceil(4 * life / typical_life)
        follow_up = np.ceil(4 * follow_up / typical_life)
        entry = np.ceil(4 * entry / typical_life)

    end_of_follow_up = entry + follow_up
    has_ended = life <= end_of_follow_up
    outcome = qa.Surv(
        np.minimum(life, end_of_follow_up),
        has_ended & ~is_competing,
        entry if cell["entry"] else None,
        has_ended & is_competing if cell["competing"] else None,
    )
    return outcome, life > entry


def _lives(cell: Cell, people: People, rng: Generator) -> np.ndarray:
    """Draw the times to the event. Unless the cell says otherwise, hazards are proportional."""
    index = people.index
    baseline = rng.exponential(size=len(people))
    if cell["response"] == "log-normal":
        return np.exp(-index + rng.standard_normal(len(people)))
    if cell["response"] == "cured":
        is_susceptible = rng.random(len(people)) < expit(1 + 1.5 * index)
        return np.where(is_susceptible, baseline, CURED_LIFE)
    if cell["response"] == "crossing" and cell["given"]:
        baseline = baseline ** np.exp(0.4 * people.covariates)
    return baseline * np.exp(-index)


def _competing_lives(cell: Cell, people: People, rng: Generator) -> np.ndarray:
    """Draw the times to the competing event.

    The design hastens it, and leaves the incidence of the event itself as it is.
    """
    life = rng.exponential(size=len(people))
    if cell["entry"] or cell["strata"]:
        return life
    return life * np.exp(-0.7 * people.design)


def _follow_up_times(cell: Cell, people: People, typical_life: float, rng: Generator) -> np.ndarray:
    follow_up = typical_life * rng.uniform(0.2, 2.2, len(people))
    if cell["tied to"] == "follow-up":
        follow_up *= np.exp(0.7 * people.follow_up)
    if cell["interaction"]:
        follow_up *= np.exp(0.3 * people.dose)
    return follow_up


def _entry_times(cell: Cell, people: People, typical_life: float, rng: Generator) -> np.ndarray:
    """Under delayed entry, about 30% enter at zero and the rest later, as the design has it."""
    if not cell["entry"]:
        return np.zeros(len(people))
    lateness = ndtr(0.8 * people.design + 0.6 * rng.standard_normal(len(people)))
    return typical_life * np.maximum(lateness - 0.3, 0)


# What the screen is told


def _sample(
    cell: Cell, people: People, outcome: Outcome, is_seen: np.ndarray, rng: Generator
) -> Sample:
    """Choose the rows of the study, and weigh them."""
    if not cell["weights"]:
        return Sample(np.flatnonzero(is_seen), None)
    if cell["weights"] == "survey":
        weights = np.exp(0.4 * people.design + 0.4 * rng.standard_normal(len(people)))
        return Sample(np.flatnonzero(is_seen), weights[is_seen])

    if isinstance(outcome, qa.Surv):
        is_case = outcome.event
    else:
        is_case = outcome > np.quantile(outcome, 0.75)
    chance = np.where(is_case, 0.7, 0.1 + 0.2 * expit(2 * people.design))
    is_drawn = is_seen & (rng.random(len(people)) < chance)
    return Sample(np.flatnonzero(is_drawn), 1 / chance[is_drawn])


def _design_options(cell: Cell, people: People, sample: Sample) -> dict[str, object]:
    options: dict[str, object] = {}
    if cell["given"]:
        options["given"] = people.given.iloc[sample.rows].reset_index(drop=True)
    if cell["strata"]:
        options["strata"] = people.stratum[sample.rows]
    if cell["weights"]:
        options["weights"] = sample.weights
    if cell["cluster"]:
        options["cluster"] = people.cluster[sample.rows]
    if cell["interaction"]:
        options["interaction"] = people.arm[sample.rows]
    return options


def _method_options(cell: Cell) -> dict[str, object]:
    if cell["method"] == "all":
        return {"tau": "all"}
    if cell["method"] == "cox":
        return {"method": "cox"}

    # One level must be reached before follow-up ends, or lie near the step of a binary outcome.
    if cell["response"] in SURVIVAL:
        tau = 0.2
    else:
        tau = {"binary": 0.6, "rare binary": 0.9}.get(cell["response"], 0.5)
    return {"tau": tau, "utility": "score"}
