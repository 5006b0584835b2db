"""Cox's partial likelihood: one model of any width, or one for each feature of a block."""
