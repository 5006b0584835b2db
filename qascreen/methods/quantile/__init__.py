"""The paper's method: a spline quantile regression on each feature, at named levels."""
