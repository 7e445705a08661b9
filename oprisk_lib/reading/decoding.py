"""Which encoding a text file is in, and whether it is text at all."""

import codecs
import re

from charset_normalizer import from_bytes

from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.reading.table import Source

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1259)), "cp932", "gbk", "cp949", "cp950"]
_SAMPLE_BYTES = 1 << 20


def to_utf8(raw: bytes, source: Source) -> tuple[bytes, str, list[Finding]]:
    """The file in UTF-8 without a mark, the encoding that it had, and any doubt about that."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or source.dialect.encoding or _wide_encoding(raw)
    findings: list[Finding] = []
    if not (encoding or "").startswith(("utf-16", "utf-32")) and not source.dialect.encoding:
        _refuse_binary(raw, source)
    if not encoding and raw.isascii():
        return raw.rstrip(b"\x1a"), "utf-8", findings
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        offset = getattr(error, "start", 0)
        guess = None if encoding else _code_page(raw, offset)
        if guess is None:
            line = raw.count(b"\n", 0, offset) + 1
            raise InputError(
                f"Line {line} of {source.name} is not valid {encoding or 'utf-8'}. Save the file "
                f"as UTF-8, or set {source.key}.encoding to its encoding, such as cp1252."
            ) from None
        encoding, text = guess, raw.decode(guess)
        if guess != "cp1252":
            findings.append(
                Finding.of(
                    "encoding-inferred",
                    f"{source.name} does not state its encoding and was read as {guess}. If that "
                    "is wrong, labels are misspelt; dates and digits are not affected.",
                    section=source.key,
                )
            )
    return text.lstrip("\ufeff").rstrip("\x1a").encode(), encoding or "utf-8", findings


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every other byte."""
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _refuse_binary(raw: bytes, source: Source) -> None:
    head = raw[:4096]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > max(2, len(head) / 20):
        raise not_a_table(source, "binary data")


def not_a_table(source: Source, kind: str) -> InputError:
    return InputError(
        f"{source.name} is not a table: it holds {kind}. Point {source.key}.file at an export in "
        "CSV, xlsx, xls, ods, Parquet or JSON."
    )


def _code_page(raw: bytes, offset: int) -> str | None:
    """The Windows code page of a file that is not UTF-8; None if it is damaged UTF-8."""
    lenient = raw[max(offset - _SAMPLE_BYTES, 0) : offset + _SAMPLE_BYTES].decode(errors="replace")
    invalid = lenient.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) >= invalid:
        return None
    start = max(raw.rfind(b"\n", 0, offset), 0)
    lines = raw[start : start + _SAMPLE_BYTES].splitlines()[:5000]
    sample = b"\n".join(line for line in lines if not line.isascii())
    # Western text has an accent here and there, which is too little for statistics to go on.
    is_western = not re.search(rb"[\xc0-\xff]{3}|[\x81-\xff]{4}", sample)
    guesses = ["cp1252"] if is_western else []
    guesses += [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    return next((guess for guess in guesses if _decodes(raw, guess)), None)


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True
