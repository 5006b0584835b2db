"""The objects that users hold. They check their arguments, and hand on to the other folders.

| module | its part |
| --- | --- |
| `screen`, `reporting` | the result of a screen, and what its report says of signals |
| `signals`, `replication` | what ``signals()`` and ``replicate()`` return |
| `outcomes`, `atlas` | `screen_outcomes`, and what it returns |
| `pooled` | `pool`, and what it returns |
| `ranked`, `tabled` | what several of these objects share |
"""
