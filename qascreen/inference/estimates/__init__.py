"""How far each feature moves the outcome, with intervals, and corrected for selection."""
