"""FITS tables, and Source Extractor's LDAC catalogues."""

from selfcal_cli.formats.fits.reader import read
from selfcal_cli.formats.fits.writer import write

__all__ = ["read", "write"]
