"""The paper's simulation designs and some more, and studies of methods on them."""

from qascreen.simulate.designs import Example, example
from qascreen.simulate.studies import study

__all__ = ["Example", "example", "study"]
