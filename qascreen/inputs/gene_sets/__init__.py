"""Gene sets: `reading.py` reads them, `scores.py` scores them, and `study.py` is the call.

`scoring.py` records how the scores were made, so that a model can check new ones.
"""
