"""The calibration grid: do p-values hold, and keep their power, when options are combined?"""
