"""Choose the cells of the grid: every pair of options, and the triples that studies often have."""

from itertools import combinations, product

import numpy as np

from .studies import AXES, DESIGN, Cell, is_possible

DEFAULT = {axis: values[0] for axis, values in AXES.items()}
MOST_DESIGNS = 2  # in one cell that covers pairs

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
    alone = ("entry", "competing", "cluster")
    changed = {axis: value for axis, value in cell.items() if value != DEFAULT[axis]}
    parts = [axis if axis in alone else f"{axis} {value}" for axis, value in changed.items()]
    return "; ".join(parts) or "plain"


def pairs_of(cell: Cell) -> set[tuple[tuple[str, object], ...]]:
    """List the pairs of options in a cell. Leaving an option out is no option."""
    return set(combinations([(axis, cell[axis]) for axis in AXES if cell.get(axis)], 2))


def possible_pairs() -> set[tuple[tuple[str, object], ...]]:
    """List the pairs that some study could have."""
    options = [(axis, value) for axis, values in AXES.items() for value in values if value]
    return {
        (a, b) for a, b in combinations(options, 2) if a[0] != b[0] and is_possible(dict([a, b]))
    }


def cells() -> list[Cell]:
    """Take the common cells, then cover the pairs that are left, greedily."""
    chosen = [
        DEFAULT | dict(zip(entry, values, strict=True))
        for entry in COMMON
        for values in product(*entry.values())
    ]
    chosen = [cell for cell in chosen if is_possible(cell)]
    left, rng = possible_pairs().difference(*map(pairs_of, chosen)), np.random.default_rng(0)
    while left:
        wanted = dict(min(left, key=str))
        tries = ({axis: _any(axis, rng) for axis in AXES} | wanted for _ in range(400))
        sound = [
            c for c in tries if is_possible(c) and sum(bool(c[a]) for a in DESIGN) <= MOST_DESIGNS
        ]
        chosen.append(max(sound, key=lambda cell: len(pairs_of(cell) & left)))
        left -= pairs_of(chosen[-1])
    return chosen


def _any(axis: str, rng: np.random.Generator) -> object:
    values = AXES[axis]
    return None if axis in DESIGN and rng.random() < 0.6 else values[rng.integers(len(values))]
