"""From what the user gave (a formula and a frame, or a matrix) to a response and features."""
