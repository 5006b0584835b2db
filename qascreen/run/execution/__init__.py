"""Running a task over every block of features, on threads or on a Dask cluster."""
