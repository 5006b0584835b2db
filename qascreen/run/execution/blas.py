from qascreen.run.execution.threads import one_blas_thread  # noqa: F401  # ALIAS: remove
