"""From a table and a formula, or a matrix and a response, to the features of a screen."""
