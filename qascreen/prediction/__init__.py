"""Models of a few features, and how they are judged on new rows."""
