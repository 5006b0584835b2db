"""Join a feature table to a clinical one by the IDs that they share."""
