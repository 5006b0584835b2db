"""The frames and matrices of any library, seen as named columns. Nothing here knows of formulas."""
