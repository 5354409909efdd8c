"""Whole models, timed beside their peers."""
