"""Text files in the encodings that editors and spreadsheets save."""

import codecs
import io
import re
from pathlib import Path

MAX_TEXT_BYTES = 1 << 28
SAMPLE = 4096
"""So many bytes from the start of a file tell its format and its encoding."""

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def is_text(start: bytes) -> bool:
    """Whether a file that starts so has hardly any control characters, but for NULs that pad its lines."""
    text = re.sub(r"\0{16,}|\0+(?=[\r\n\x1a]|\Z)", "", start.decode(_encoding(start), "replace"))
    return len(re.findall(r"[\0-\x08\x0e-\x19\x1c-\x1f]", text)) < len(text) / 50


def open_text(source: Path | bytes) -> io.TextIOWrapper:
    """Lines with their own ends, in an encoding that gives the same bytes back."""
    if isinstance(source, Path) and source.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"it is too large for a text file (over {MAX_TEXT_BYTES >> 20} MiB)")
    file = source.open("rb") if isinstance(source, Path) else io.BytesIO(source)
    encoding = _encoding(file.read(SAMPLE))
    file.seek(0)
    is_wide = encoding.startswith(("utf-16", "utf-32"))
    return io.TextIOWrapper(file, encoding, "replace" if is_wide else "surrogateescape", newline="")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each ASCII character.
    even, odd = raw[::2].count(0), raw[1::2].count(0)
    if abs(even - odd) > len(raw) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    # A character may be cut off at the end.
    return "cp1252" if "\ufffd" in raw.decode(errors="replace")[:-1] else "utf-8"
