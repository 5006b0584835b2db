"""The screening methods, a folder each. `run/protocol.py` says what a method provides."""
