"""Run any method over every feature, and keep the record of what it found."""
