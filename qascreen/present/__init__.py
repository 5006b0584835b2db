"""What users read: summaries, tables, notices, plots and reports."""
