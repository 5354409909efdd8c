"""Comparing a rewritten model with its original: feeds, metrics, thresholds, blame and reports."""
