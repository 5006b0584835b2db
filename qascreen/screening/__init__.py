"""A screen from end to end: the list of methods, the two kinds of run, and their record."""

from ..stored.homes import forwarding

__getattr__ = forwarding(__name__)
