"""Join a feature table to a clinical one by the IDs that they share.

`joining.py` holds the call, `align`, which returns the `Study` of `study.py`. It asks `matching.py`
where the IDs lie, and `copying.py` for the features of the matched samples. When matching fails,
`layouts.py` knows the tables that need reshaping, and `spelling.py` the IDs that need respelling.
"""
