"""What a model takes as inputs, and making up feeds that it can run on."""
