"""The score test: `method.py` declares it, and `statistic/` holds its mathematics."""
