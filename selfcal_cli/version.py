"""The package's version, which result files record."""

__version__ = "3.0.0"
