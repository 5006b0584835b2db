"""Join the screens of several cohorts, from summaries that hold no patient."""
