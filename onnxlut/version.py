"""The version, for the package and for the models that it writes."""

VERSION = "0.2.0"
