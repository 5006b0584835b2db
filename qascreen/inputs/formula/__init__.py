"""The formula language.

A formula is read by `tokens`, then `parser`, which leaves its left side to `response` and each
factor to `names`. The factors and terms that result are in `expressions` and `interactions`. An
expression is run by `evaluation`, a step at a time, under the rules of `missing`. `steps`
numbers those steps, `scope` finds the names that are not columns, and `reuse` tells whether a term
means the same on new rows.
"""
