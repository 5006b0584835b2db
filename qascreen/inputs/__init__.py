"""From a table and a formula, or a matrix and a response, to the features of a screen.

`from_table.py` and `from_matrix.py` are the two ways in, and both make the `Dataset` of
`dataset.py`. On the way, `arguments.py` finds what ``given=`` and ``strata=`` name, `design.py`
evaluates the outcome's terms, and `cataloguing.py` decides what each feature holds.

Later calls come back for more: `readers.py` reads new rows as the training rows were read, and
`variables.py` opens columns that the screen did not use. `contrasts.py` serves `crq`.
"""
