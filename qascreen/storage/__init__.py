"""The format of what users pickle.

| module | its job |
| --- | --- |
| `schema.py` | the name and the fields under which each of the package's classes is stored |
| `plain.py` | turns an object into plain data by that schema, and back |
| `pandas_values.py` | does the same for frames, indexes and dates |
| `user_values.py` | and for the functions and objects of the user's that a formula mentions |
| `legacy/` | reads formats 1 to 5 |

Pickles reach all of these through `qascreen/stored.py`. This file imports nothing, because
``import qascreen`` passes through it.
"""
