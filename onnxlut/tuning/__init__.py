"""Finding the smallest model and tables that pass the thresholds."""
