"""The list of formats, and which of them a file is in. A new format needs a row in FORMATS.

Formats are detected here and not in their modules, so that a module is imported only when a file
needs it: most of them import astropy, which takes longer than the fit of a small table.
"""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

from selfcal_cli.errors import InputError
from selfcal_cli.files import compression_of, encoding_of, read_bytes
from selfcal_cli.results import store

HEAD_BYTES = 2**18  # so much of a file is looked at to detect its format


@dataclass(frozen=True)
class Format:
    name: str
    module_name: str
    suffixes: tuple[str, ...] = ()  # those that ask for this format in the name of an output
    signature: bytes | None = None  # the first bytes of a binary format
    opening: str | None = None  # a regular expression for the start of a text
    compressible: bool = True  # whether it is still read when it is compressed as a whole

    @property
    def module(self) -> ModuleType:
        return import_module(f"selfcal_cli.formats.{self.module_name}")

    @property
    def is_writable(self) -> bool:
        return hasattr(self.module, "write")


DELIMITED = Format("text", "delimited")  # any text that is in no other format
ECSV = Format("ECSV", "ecsv", (".ecsv",), opening=r"# %ECSV")
HDF5 = Format("HDF5", "hdf5", (".h5", ".hdf5"), signature=b"\x89HDF", compressible=False)
_IPAC_OPENING = (
    r"(\\.*\n|[ \t]*\n)*+((\|.*\n){1,4} |\|.*\n\| *(double|real|long|int|char) *\|)"
    r"|(\\.*\n){1000}"
)
# The openings are tried in this order.
FORMATS = (
    ECSV,
    Format("FITS", "fits", (".fits", ".fits.gz", ".fit"), signature=b"SIMPLE  ="),
    HDF5,
    Format("VOTable", "votable", (".vot", ".xml"), opening=r"<(?s:.*?)(?<=<|:)VOTABLE"),
    Format("Parquet", "parquet", (".parquet",), signature=b"PAR1", compressible=False),
    Format("SExtractor", "sextractor", opening=r"#\s+1\s+[A-Z]\w+.*\n#\s+\d+\s+[A-Z]"),
    Format("LaTeX", "read_only", opening=r"(.*\n)*? *\\begin\{tabular"),
    Format("AASTeX", "read_only", opening=r"(.*\n)*? *\\begin\{deluxetable"),
    Format("IPAC", "ipac", opening=_IPAC_OPENING),
    Format("DAOphot", "read_only", opening=r"(#.*\n|\n)*?#N .*\n#U .*\n#F "),
    Format("DAOPHOT", "daophot", opening=r"NL +NX +NY\b.*\n *-?\d.*\n\s*(\d|$)"),
    Format("CDS", "read_only", opening=r"(.*\n)*?Byte-by-byte Description"),
    Format("TDAT", "read_only", opening=r"(#.*\n|\n)*+<HEADER>"),
    DELIMITED,
)

# Files that hold no table that we can read, by how they begin.
_FOREIGN = {
    rb"PK\x03\x04": "a spreadsheet or zip archive",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"#ASDF": "an ASDF file",
    rb"ARROW1|FEA1": "an Arrow (Feather) file",
    rb"SQLite format": "an SQLite database",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"root\0": "a ROOT file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\x1f\x9d": "compressed with compress (.Z)",
    rb"(?s:.{257})ustar[\0 ]": "a tar archive",
    rb"(?i:\s*<(!doctype html|html|table))": "a web page",
    rb"\s*<\?xml": "XML, but no VOTable",
    rb"\s*(\[\s*)?\{\s*\"": "JSON",
}


def format_of(path: Path) -> Format:
    """Detect a file's format from its content."""
    head = read_bytes(path, HEAD_BYTES)
    for candidate in FORMATS:
        if candidate.signature and head.startswith(candidate.signature):
            if not candidate.compressible and (compression := compression_of(path)):
                raise InputError(f"{path}: is Parquet or HDF5 within {compression}; unpack it")
            return candidate
    if store.is_hdf5(path):  # its signature may come after a block of the user's own
        return HDF5
    text = head.decode(encoding_of(head), "ignore").lstrip()
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    for candidate in FORMATS:
        if candidate.opening and re.match(candidate.opening, text):
            return candidate
    for mark, what in _FOREIGN.items():
        if re.match(mark, head):
            raise InputError(f"{path}: is {what}, which is not read; save the table as CSV or FITS")
    return DELIMITED
