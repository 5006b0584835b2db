"""Compiled twins of the routines that a large study spends its time in.

Every routine is defined in plain numpy, outside this folder. A twin has the same name and
arguments as its definition, gives the same answer to round-off, and is only faster. So read the
definition to learn what is computed, and the twin only to learn how it is made fast.

Three modules are the machinery: `choice.py` decides which of the two runs, `cache.py` keeps
machine code between processes, and `decorators.py` calls numba. `loops.py` holds small loops that
twins share, and a module whose name starts with an underscore holds other shared parts. Each other
module holds twins, and a `warm_up` function that calls them on tiny inputs of every type that they
take, so that all compiling happens at one time.

To give a routine a twin:

1. Write it in a module here, as a plain function that makes work arrays and calls a `@kernel`.
2. Beside the definition, declare ``TWINS = Twins("<module>", compile_seconds=...)``, and decorate
   the definition with ``@TWINS.has_twin(saves=...)``. Measure both numbers.
3. In `tests/numerics/compiled/`, hold ``routine.twin`` to ``routine.definition``.

The environment variable QASCREEN_COMPILE, set to ``always`` or ``never``, forces one of the two.
"""
