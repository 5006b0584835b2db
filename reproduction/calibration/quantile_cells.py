"""The cells in which the tests and intervals of named quantiles are measured."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

import qascreen as qa

from .cells import DEFAULT, named
from .copies import Effect, draw_copies
from .screens import take_columns
from .studies import SURVIVAL, Cell, Study, draw

OF_A_NUMBER = (0.1, 0.5, 0.9)
OF_A_TIME = (0.1, 0.2, 0.35)  # which follow-up reaches in the grid's studies
EXTREME = (0.02, 0.5, 0.98)
SPREAD = 0.4
SLOPE = 0.4

NUMBER = {"response": "continuous"}
TIME = {"response": "log-normal"}
ADJUSTED = {"given": "one", "tied to": "covariates"}


class QuantileCell(NamedTuple):
    """A cell of the grid, with the levels to name and what is true at them."""

    family: str
    options: Cell
    taus: tuple[float, ...]
    effect: Effect | None = None  # of every feature. Without one, they are the grid's null features

    @property
    def name(self) -> str:
        """List what differs from the default."""
        parts = [named({axis: self.options[axis] for axis in DEFAULT})]
        parts += [f"{axis} {self.options[axis]}" for axis in self.options if axis not in DEFAULT]
        return "; ".join([*parts, "at " + ", ".join(f"{tau:g}" for tau in self.taus)])

    @property
    def slope(self) -> float:
        """The true slope at each of the levels."""
        return 0.0 if self.effect is None else self.effect.slope

    def draw(self, width: int, rng: Generator) -> Study:
        """Draw a study of `width` features, with the options that test them at the levels."""
        if self.effect is None:
            study = draw(self.options, width, rng)
            study = study._replace(x=take_columns(study.x, slice(1, None)))
        else:
            study = draw_copies(self.options, self.effect, width, rng)
        if self.options.get("spells"):
            study = _in_spells(study, rng)
        return study._replace(options=study.options | {"tau": self.taus, "utility": "score"})


def _in_spells(study: Study, rng: Generator) -> Study:
    """Cut about half of the lives in two. At the cut, a subject's features trade their values."""
    y = study.y
    cuts = rng.permutation(y.time)
    is_cut = cuts < y.time
    subjects = np.r_[np.arange(len(cuts)), np.flatnonzero(is_cut)]
    spells = qa.Surv(
        np.r_[np.minimum(cuts, y.time), y.time[is_cut]],
        np.r_[y.event & ~is_cut, y.event[is_cut]],
        np.r_[np.zeros(len(cuts)), cuts[is_cut]],
    )
    x = np.vstack([study.x, np.roll(study.x[is_cut], 1, axis=1)])
    options = study.options | {"cluster": subjects}
    if "given" in options:
        options["given"] = pd.DataFrame(options["given"]).iloc[subjects].reset_index(drop=True)
    return Study(x, spells, options)


def _crossed(*choices: list[Cell]) -> list[Cell]:
    """Take one entry from each list, in every way."""
    cells = []
    for parts in product(*choices):
        cell = dict(DEFAULT)
        for part in parts:
            cell |= part
        cells.append(cell)
    return cells


def _each(axis: str, *options: str | int) -> list[Cell]:
    return [{axis: option} for option in options]


def _of_null_features(family: str, cells: list[Cell]) -> list[QuantileCell]:
    return [
        QuantileCell(family, cell, OF_A_TIME if cell["response"] in SURVIVAL else OF_A_NUMBER)
        for cell in cells
    ]


def _awkward_data() -> list[QuantileCell]:
    features = _each("features", "normal", "heavy-tailed", "many zeros", "carriers", "rare level")
    gaps = [{"gaps": "at random"}, {"gaps": "by covariates", **ADJUSTED}]
    tied = _each("response", "many zeros", "counts", "grades", "tied")
    rare = {"features": "carriers"}
    small = _crossed([NUMBER, TIME], [{"rows": 100}], [{}, ADJUSTED, rare])
    small += _crossed([TIME | ADJUSTED], [{"rows": 100}], [{"strata": "few"}, gaps[1]])
    extreme = _crossed([NUMBER], [{}, ADJUSTED, {"features": "heavy-tailed"}, {"rows": 2000}])
    early = _crossed([TIME], [{}, ADJUSTED])
    return [
        *_of_null_features("features", _crossed([NUMBER, TIME], [*features, *gaps])),
        *_of_null_features("ties and zeros", _crossed(tied, [{}, ADJUSTED, rare])),
        *_of_null_features("100 rows", small),
        *(QuantileCell("extreme levels", cell, EXTREME) for cell in extreme),
        *(QuantileCell("extreme levels", cell, (0.02, 0.1, 0.5)) for cell in early),
    ]


def _designs() -> list[QuantileCell]:
    of_any_outcome = [
        {"given": "several", "tied to": "covariates"},
        {"given": "a factor", "tied to": "covariates"},
        {"strata": "few", "tied to": "design"},
        {"strata": "many", "tied to": "design"},
        {"strata": "pairs", "tied to": "design"},
        {"weights": "survey"},
        {"weights": "survey", "features": "carriers"},
        {"weights": "by outcome"},
        {"cluster": "clusters"},
        {"cluster": "clusters", "features": "heavy-tailed", "given": "one"},
    ]
    of_a_time = [
        {"entry": "delayed"},
        {"entry": "delayed", "features": "carriers", "given": "one"},
        {"competing": "competing"},
        {"competing": "competing", **ADJUSTED},
        {"spells": "two"},
        {"spells": "two", **ADJUSTED},
    ]
    designs = _crossed([NUMBER, TIME], of_any_outcome) + _crossed([TIME], of_a_time)
    follow_up = _crossed([TIME], [{"tied to": "follow-up"}], [{}, {"given": "one"}])
    follow_up += _crossed([TIME], [{"tied to": "follow-up", "censor": "beran"}])
    kinds = [{}, {"features": "heavy-tailed"}, {"features": "carriers"}, {"cluster": "clusters"}]
    subgroups = _crossed([NUMBER, TIME], [{"by": 2}], kinds) + _crossed([NUMBER], [{"by": 4}])
    return [
        *_of_null_features("designs", designs),
        *_of_null_features("follow-up depends on them", follow_up),
        *_of_null_features("subgroups", subgroups),
    ]


def _other_quantiles_move() -> list[QuantileCell]:
    light = TIME | {"censoring": "light"}
    heavy = TIME | {"censoring": "heavy"}
    covariates = [{}, {"given": "one"}]
    variants = [{"features": "carriers"}, {"strata": "few"}, {"weights": "survey"}, {"rows": 2000}]
    designs = [{"entry": "delayed"}, {"competing": "competing"}]
    by_level = [
        (0.5, _crossed([NUMBER, heavy], covariates)),
        (0.9, _crossed([NUMBER], covariates) + _crossed([NUMBER], [{"given": "one"}], variants)),
        (0.3, _crossed([light], covariates) + _crossed([light], [{"given": "one"}], variants)),
        (0.3, _crossed([light], designs)),
    ]
    return [
        QuantileCell("other quantiles move", cell, (tau,), Effect(spread=SPREAD, pivot=tau))
        for tau, cells in by_level
        for cell in cells
    ]


def _real_slopes() -> list[QuantileCell]:
    light = TIME | {"censoring": "light"}
    variants = [{}, {"given": "one"}, {"features": "heavy-tailed"}, {"features": "carriers"}]
    designs = [{"entry": "delayed"}, {"competing": "competing"}, {"weights": "survey"}]
    times = _crossed([light], [*variants, *designs, {"censoring": "heavy"}])
    beran = _crossed([light | {"censor": "beran"}], [{}, {"censoring": "heavy"}])
    shift = Effect(slope=SLOPE)
    shortened = Effect(slope=SLOPE, follow_up=-0.5)
    family = "real slopes"
    return [
        *(QuantileCell(family, cell, OF_A_NUMBER, shift) for cell in _crossed([NUMBER], variants)),
        *(QuantileCell(family, cell, (0.1, 0.3, 0.5), shift) for cell in times),
        *(QuantileCell(family, cell, (0.1, 0.3, 0.5), shortened) for cell in beran),
    ]


def _interactions() -> list[QuantileCell]:
    exposures = _each("interaction", "two arms", "dose")
    return _of_null_features("interaction", _crossed([NUMBER, TIME], exposures, [{}, ADJUSTED]))


def quantile_cells() -> list[QuantileCell]:
    """List them all."""
    of_main_effects = [*_awkward_data(), *_designs(), *_other_quantiles_move(), *_real_slopes()]
    return [*of_main_effects, *_interactions()]
