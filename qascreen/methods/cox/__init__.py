"""Cox screening: the gain in partial likelihood when a feature joins the model."""
