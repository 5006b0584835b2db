"""The paper's second stage: select among the kept features with a SCAD penalty."""
