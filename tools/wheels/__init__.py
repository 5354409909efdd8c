"""Cross-building the wheels, and checking them on Linux."""
