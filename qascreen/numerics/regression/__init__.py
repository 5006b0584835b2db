"""Cox's model and its kin: the likelihoods, the one optimiser, and errors for what it fits."""
