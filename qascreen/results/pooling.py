"""`pool` lies in `pooled.py`."""

from qascreen.results.pooled import pool as pool  # ALIAS: remove
