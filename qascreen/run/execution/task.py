from qascreen.run.execution.blocks import Arrays, Task  # noqa: F401  # ALIAS: remove
