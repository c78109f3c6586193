"""From a file's bytes to text: the size limit, gzip, byte-order marks and code pages."""

import codecs
import gzip
import io
import re
import sys
import zlib
from contextlib import nullcontext
from pathlib import Path

from deepfid.base import limits
from deepfid.base.errors import InputError, suggest

# UTF-32 first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    **dict.fromkeys((b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"), "compressed"),
    b"%PDF": "a PDF",
    b"\x89": "an image or an HDF5 file",
    b"{\\rtf": "rich text",
}
# Western words hold an accent or two in a row; other scripts give longer runs, and UTF-8 gives these pairs.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")
_NAME_THE_ENCODING = "Save it as UTF-8, or name its code page with --encoding (cp1251, cp932, gbk, ...)."
_HEAD_BYTES = 4000  # enough to count NULs by, and even, so that it cuts no UTF-16 unit
_WIDE_NULS, _BINARY_NULS = 1 / 4, 1 / 8  # shares of NULs. UTF-16 digits have 1/2, all at odd or even bytes


def read_bytes(path: Path) -> bytes:
    """The content of a file, or for "-" of standard input, unpacked if it is gzipped."""
    content = _content(path)
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as file:
            content = file.read(limits.FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"The gzipped file is damaged ({error}).", "Copy or compress it again.") from None
    check_bytes(len(content), unpacked=True)
    return content


def _content(path: Path) -> bytes:
    piped = str(path) == "-"
    if piped and (not hasattr(sys.stdin, "buffer") or sys.stdin.isatty()):
        raise InputError(
            "Nothing is piped to standard input.", "Pipe a table in, or give a file in place of -."
        )
    try:
        with nullcontext(sys.stdin.buffer) if piped else path.open("rb") as file:
            content = file.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        beside = sorted(other.name for other in path.parent.glob("*.*"))
        remedy = suggest(path.name, beside) if beside else "Check the path."
        raise InputError(f"There is no file {str(path.absolute())!r}.", remedy) from None
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.", "Give a readable file.") from None
    check_bytes(len(content))
    return content


def too_large(limit: str) -> InputError:
    return InputError(f"The table is past the limit of {limit}.", "Keep only the rows and columns to fit.")


def check_bytes(size: int, unpacked: bool = False) -> None:
    if size > limits.FILE_BYTES:
        raise too_large(f"{limits.FILE_BYTES // 10**6} MB{', unpacked' if unpacked else ''}")


def check_shape(rows: int = 0, cells: int = 0) -> None:
    if rows > limits.ROWS:
        raise too_large(f"{limits.ROWS:,} rows")
    if cells > limits.CELLS:
        raise too_large(f"{limits.CELLS:,} cells")


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text as UTF-8 (the most compact form to hold it in), with plain line ends and no BOM."""
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature) and encoding is None:
            raise InputError(f"The file is {kind}, not a table in text.", "Save it as CSV or xlsx.")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(content, notes)
    try:
        text = content.decode(encoding).encode()
    except (LookupError, TypeError):
        raise InputError(f"The encoding {encoding!r} is unknown.", _NAME_THE_ENCODING) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"Line {line} is not in the encoding {encoding}.", _NAME_THE_ENCODING) from None
    # DOS ends a file with 0x1a. A NUL is damage: made visible, it cannot pass for part of a number.
    text = text.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a").replace(b"\0", "\ufffd".encode())
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _unmarked_encoding(content: bytes, notes: list[str]) -> str:
    head = content[:_HEAD_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > _WIDE_NULS * len(head):
        if min(even, odd) > _BINARY_NULS * len(head):
            raise InputError("The file holds binary data, not text.", "Save it as CSV or xlsx.")
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError:
        if not _NOT_WESTERN.search(content):
            note = "The file is not UTF-8 and was read as cp1252. If names look wrong, give --encoding."
            notes.append(note)
            return "cp1252"
    return "utf-8"
