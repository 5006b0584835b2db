"""Running a task over every block of features, on threads or on a Dask cluster.

- blocks.py cuts the features into blocks, runs a `Task` on each, and joins the answers.
- threads.py shares jobs among threads, and keeps BLAS from starting threads of its own.
- progress.py shows the bar.
"""
