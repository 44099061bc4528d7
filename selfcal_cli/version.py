"""The package's version, which result files record."""

__version__ = "4.0.0"
