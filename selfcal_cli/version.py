"""The package's version, which result files record."""

__version__ = "1.0.0"
