"""Choose the cells of the grid: every pair of options, and the triples that studies often have."""

from itertools import combinations, product

import numpy as np
from numpy.random import Generator

from .studies import AXES, DESIGN, Cell, Option, is_possible

Choice = tuple[str, Option]  # an axis, and one of its options
Pair = tuple[Choice, Choice]

DEFAULT = {axis: options[0] for axis, options in AXES.items()}
MOST_DESIGNS = 2  # in one cell that covers pairs, since few real studies have more
CANDIDATES = 400  # random cells, from which each cell that covers pairs is chosen
CHANCE_OF_NO_DESIGN = 0.6  # on each axis, so that enough candidates are within `MOST_DESIGNS`
YES_OR_NO = ("entry", "competing", "cluster")  # the axes whose name says it all

# Each entry crosses all the values that it lists.
COMMON = [
    {
        "response": AXES["response"],
        "given": ["several"],
        "tied to": ["covariates"],
        "rows": [400, 20_000],
    },
    {"features": AXES["features"], "method": AXES["method"], "rows": [100, 400]},
    {
        "features": ["carriers", "heavy-tailed"],
        "method": ["all", "cox"],
        "weights": ["survey", "by outcome"],
    },
    {
        "features": ["carriers", "heavy-tailed"],
        "method": ["all", "cox"],
        "competing": ["competing"],
    },
    {
        "features": ["carriers", "dosages", "rare level"],
        "response": ["rare binary", "Cox's"],
        "given": ["several"],
        "tied to": ["covariates"],
        "rows": [2000],
    },
    {
        "gaps": ["by risk"],
        "entry": ["delayed"],
        "tied to": ["design"],
        "competing": AXES["competing"],
        "rows": [2000],
    },
    {
        "competing": ["competing"],
        "tied to": ["follow-up"],
        "method": ["all", "cox"],
        "given": [None, "one"],
        "rows": [2000],
    },
    {
        "strata": ["few", "pairs"],
        "given": ["several"],
        "tied to": ["covariates"],
        "response": ["Cox's", "binary"],
        "rows": [2000],
    },
    {
        "cluster": ["clusters"],
        "method": ["all", "cox"],
        "response": ["Cox's", "continuous"],
        "given": [None, "one"],
    },
    {
        "interaction": ["two arms"],
        "method": AXES["method"],
        "given": ["one"],
        "tied to": ["covariates", "follow-up"],
        "rows": [2000],
    },
]


def named(cell: Cell) -> str:
    """List what differs from the default."""
    parts = []
    for axis, option in cell.items():
        if option != DEFAULT[axis]:
            parts.append(axis if axis in YES_OR_NO else f"{axis} {option}")
    return "; ".join(parts) or "plain"


def pairs_of(cell: Cell) -> set[Pair]:
    """List the pairs of options in a cell. Leaving an option out is no option."""
    choices = [(axis, cell[axis]) for axis in AXES if cell.get(axis)]
    return set(combinations(choices, 2))


def possible_pairs() -> set[Pair]:
    """List the pairs that some study could have."""
    choices = []
    for axis, options in AXES.items():
        choices += [(axis, option) for option in options if option is not None]

    pairs = set()
    for pair in combinations(choices, 2):
        partial_cell = dict(pair)
        is_on_two_axes = len(partial_cell) == 2
        if is_on_two_axes and is_possible(partial_cell):
            pairs.add(pair)
    return pairs


def cells() -> list[Cell]:
    """Take the common cells, then cover the pairs that are left, greedily."""
    chosen = _common_cells()
    uncovered = possible_pairs()
    for cell in chosen:
        uncovered -= pairs_of(cell)

    rng = np.random.default_rng(0)
    while uncovered:
        cell = _covering_cell(uncovered, rng)
        chosen.append(cell)
        uncovered -= pairs_of(cell)
    return chosen


def _common_cells() -> list[Cell]:
    crossed = []
    for entry in COMMON:
        for options in product(*entry.values()):
            crossed.append(DEFAULT | dict(zip(entry, options, strict=True)))
    return [cell for cell in crossed if is_possible(cell)]


def _covering_cell(uncovered: set[Pair], rng: Generator) -> Cell:
    """Find a cell that has the first uncovered pair, and as many of the others as luck gives."""
    first_pair = min(uncovered, key=str)
    candidates = []
    for _ in range(CANDIDATES):
        cell = _random_cell(rng) | dict(first_pair)
        designs = [axis for axis in DESIGN if cell[axis]]
        if is_possible(cell) and len(designs) <= MOST_DESIGNS:
            candidates.append(cell)
    return max(candidates, key=lambda cell: len(pairs_of(cell) & uncovered))


def _random_cell(rng: Generator) -> Cell:
    cell: Cell = {}
    for axis, options in AXES.items():
        if axis in DESIGN and rng.random() < CHANCE_OF_NO_DESIGN:
            cell[axis] = None
        else:
            cell[axis] = options[rng.integers(len(options))]
    return cell
