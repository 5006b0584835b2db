"""The signature: a shrunken risk index of a screen's top features."""
