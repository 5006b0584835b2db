"""Models of a few features: the second stage, and Portnoy's censored quantile regression."""
