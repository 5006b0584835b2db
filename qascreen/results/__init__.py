"""The result of a screen: its tables, summary, plots and resampling checks."""
