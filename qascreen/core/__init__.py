"""The records that every folder shares: the outcome, blocks of features, and array types."""
