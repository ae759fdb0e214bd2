"""Formats that are not read, told from their content so that the message can name them."""

import re

from .common import InputError

_AS_TABLE, _AS_QP = "save it as CSV or Parquet", "save its P, q, lb and ub as .mat or .npz, for gcg-gpu qp"

_BINARY = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it as .npy or CSV",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": f"a Stata file; {_AS_TABLE}",
    rb"\$FL[23]@": f"an SPSS file; {_AS_TABLE}",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": f"a SAS file; {_AS_TABLE}",
    rb"RD[ABX][23]\n|X\n\x00\x00\x00[\x02\x03]": f"an R data file; {_AS_TABLE}",
    rb"SQLite format 3\x00": f"an SQLite database; {_AS_TABLE}",
    rb"CDF[\x01\x02\x05]": "a NetCDF 3 file; save it as HDF5 or .npy",
    rb"%PDF-\d": "a PDF file; copy its table to CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\x00 ][0 ]": "a 7z, RAR or tar archive; unpack it first",
}
#: Each is looked for at the first line that is not empty, after the remarks that its format allows.
_TEXT = {
    r"(%.*\n\s*)*+@relation\s": f"an ARFF file; {_AS_TABLE}",
    r"(\*.*\n\s*)*+NAME\b.*\n\s*(\*.*\n\s*)*+(ROWS|OBJSENSE)\b": f"an MPS or QPS file; {_AS_QP}",
    r"(\\.*\n\s*)*+(minimize|maximize)\s*\n\s*\w+ ?:": f"an LP file; {_AS_QP}",
    r'(\[\s*)?\{\s*"[^"\n]*"\s*:|\[\s*\[': f"JSON; {_AS_TABLE}",
    r"<(\?xml|!doctype|html|table)\b": "HTML or XML, as a failed download often is; save its table as CSV",
    r"version https://git-lfs": "a Git LFS pointer; fetch the file itself with git lfs pull",
}


def refuse_binary(head: bytes) -> None:
    for magic, cause in _BINARY.items():
        if re.match(magic, head):
            raise InputError(f"it is {cause}")


def refuse_text(head: str) -> None:
    for start, cause in _TEXT.items():
        if re.match(start, head.lstrip(), re.IGNORECASE):
            raise InputError(f"it is {cause}")


def refuse_archive(members: list[str]) -> None:
    """Unless it is .xlsx or .npz."""
    if "content.xml" in members:
        raise InputError("it is an OpenDocument file; save it as .xlsx or CSV")
    if "xl/workbook.bin" in members:
        raise InputError("it is a binary Excel file; save it as .xlsx or CSV")
    if not any(name.startswith("xl/") for name in members) and not all(name.endswith(".npy") for name in members):
        raise InputError("it is a zip archive of several files, and not .xlsx or .npz; unpack it first")
