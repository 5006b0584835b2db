"""The paper's simulation designs and two more, and studies of methods on them."""

from .designs import Example, example
from .studies import study

__all__ = ["Example", "example", "study"]
