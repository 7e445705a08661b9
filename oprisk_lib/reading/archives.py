"""A table that comes packed, in a gzip or zip archive."""

import gzip
import io
import zipfile
import zlib
from pathlib import PurePosixPath

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.reading import limits
from oprisk_lib.reading.table import Source
from oprisk_lib.reading.text import quote

_TABLES = {".csv", ".tsv", ".txt", ".json", ".xlsx", ".xls", ".ods", ".parquet"}
_ASIDE = ("metadata", "readme", ".")


def unpacked(data: bytes, source: Source) -> bytes:
    """The one table in an archive. Anything else, as a workbook, comes back as it is."""
    try:
        if data.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(data)) as file:
                data = file.read(limits.LIMITS["bytes when unpacked"] + 1)
            limits.enforce(source.name, "bytes when unpacked", len(data))
        elif data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if member := _table_in(archive, source):
                    limits.enforce(source.name, "bytes when unpacked", member.file_size)
                    data = archive.read(member)
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{source.name} is damaged or locked ({quote(str(error))}). Save or unpack it again, "
            f"and check {source.key}.file."
        ) from None
    return data


def _table_in(archive: zipfile.ZipFile, source: Source) -> zipfile.ZipInfo | None:
    if {"[Content_Types].xml", "xl/workbook.xml", "content.xml"} & set(archive.namelist()):
        return None
    paths = {member: PurePosixPath(member.filename.lower()) for member in archive.infolist()}
    tables = [
        member
        for member, path in paths.items()
        if path.suffix in _TABLES and not path.name.startswith(_ASIDE)
    ]
    if len(tables) > 1:
        names = listing((quote(member.filename) for member in tables), 10)
        raise InputError(f"{source.name} holds {names}. Unpack it, and set {source.key}.file.")
    return tables[0] if tables else None
