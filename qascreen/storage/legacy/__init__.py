"""The readers of formats 1 to 5, which pickled the package's classes as they then were.

1. `modules.py` lets pickle import the modules that formats 1 and 2 name.
2. `records.py` has an inert stand-in for each class of that time, which only holds what was stored.
3. `opening.py` converts those once an object is whole, by the functions of `screens.py`,
   `formulas.py`, `models.py` and `pools.py`.

The converters build by the names of `storage/schema.py`, so a class can change without them. Some
facts were stored only as text for the user, and `wording.py` reads those back.

This file imports nothing, because ``import qascreen`` passes through it.
"""
