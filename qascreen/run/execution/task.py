"""Work on one block of features, and how the answers for blocks are joined."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qascreen.core.arrays import Flags, Ints
from qascreen.core.features import Block, Census
from qascreen.numerics.loading import extents_of, load_block

Arrays = tuple[Any, ...]
Answer = tuple[Census, Arrays]  # the census of some features, and the task's arrays for them


@dataclass(frozen=True, eq=False)
class Task:
    """Work on one block, whose answer is a tuple of arrays with a row for each feature."""

    function: Callable[[Block], Arrays]
    rows: Ints  # of the data, in the order of the response
    cost: float  # rough microseconds for each feature
    label: str = "screening"
    least_block: int = 1  # features; more for work that multiplies matrices
    first_reading: bool = False  # it also measures the features' extents

    def __call__(self, values: Any, categorical: Flags) -> Answer:
        block, census = load_block(values, self.rows, categorical)
        if self.first_reading:
            census = census._replace(extents=extents_of(block))
        return census, self.function(block)
