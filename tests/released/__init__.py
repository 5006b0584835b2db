"""A program for each release, with the answers and pickles that it gave."""

from . import program_1 as program  # the name by which tests/models/test_publishing.py knows it

__all__ = ["program"]
