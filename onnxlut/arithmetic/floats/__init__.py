"""Quotients, roots and transcendental functions of float32, from sums, products and comparisons."""
