"""Steps of .ci/run: system packages, installs as a user makes them, and the minimum versions."""
