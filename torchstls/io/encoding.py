"""Text files in the encodings that editors and spreadsheets save."""

import codecs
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


def read_text(path: Path, errors: str = "strict") -> str:
    """The text of a Unicode file, with every line ending in a line feed.

    `errors="replace"` suits a caller that needs only the ASCII, and so can ignore a legacy code page.
    """
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"it is too large for a text file (over {MAX_TEXT_BYTES >> 20} MiB)")
    raw = path.read_bytes()
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is not Unicode text; save the file as UTF-8") from None
    # Old Windows programs end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def read_lines(path: Path) -> tuple[list[str], str]:
    """A file's lines with their own ends, and the encoding that gives its bytes back, in any code page."""
    raw = path.read_bytes()
    encoding = _encoding(raw)
    return re.findall(r"[^\r\n]*(?:\r\n|\r|\n|\Z)", raw.decode(encoding, "surrogateescape")), encoding


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each ASCII character.
    even, odd = raw[0:512:2].count(0), raw[1:512:2].count(0)
    if max(even, odd) > len(raw[:512]) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
