"""From tables to a `Solution`: read them, fit each group, check the fits and refine the model."""
