"""Numerical error, measured without labels. tools/evaluation measures accuracy on labelled data."""
