"""Gene sets: `reading.py` reads them, `scores.py` scores them, and `study.py` is the call."""
