"""The screening methods, a folder each. `run/protocol.py` says what a method provides.

`registry.py` lists them, and chooses one for a call. `single_utility.py` holds the base classes of
the simplest kind, and `outcomes.py` screens many outcomes of one study.
"""
