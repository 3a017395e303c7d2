"""From a path to text: the size limit, byte-order marks and legacy code pages."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from jaxepi._base.errors import InputError, hint

MIB = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "gb18030", "cp932", "cp949", "cp950", "euc_jp", "iso8859_2", "koi8_r"),
    *("mac_roman", "cp850", "cp866"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_INVISIBLE = re.compile("[\x00\u00ad\u200b-\u200f\u202a-\u202e\u2060\ufeff]")


def plain(text: str) -> str:
    """Text without invisible marks, with single ordinary spaces inside and none outside."""
    return " ".join(_INVISIBLE.sub("", text).split())


def folded(text: str) -> str:
    """Text as it is compared: whatever its case, spacing or Unicode form."""
    return plain(unicodedata.normalize("NFKC", text)).casefold()


def read_bytes(path: Path, limit: int, remedy: str) -> bytes:
    """The content of a file of at most `limit` bytes; `remedy` says what to do with a larger."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        data = b""
        if path.stat().st_size <= limit:
            with path.open("rb") as file:
                data = file.read(limit + 1)  # A pipe or a device reports no size.
        if max(len(data), path.stat().st_size) > limit:
            raise InputError(f"{path} is larger than the limit of {limit // MIB} MiB. {remedy}")
    except FileNotFoundError:
        beside = sorted(each.name for each in path.parent.glob("*"))
        near = f" {hint(path.name, beside)}" if beside else ""
        raise InputError(f"There is no file {path}.{near}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not data.strip():
        raise InputError(f"{path} is empty.")
    return data


def unicode_encoding(data: bytes) -> str:
    """The form of Unicode that the first bytes point to."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def decode_as(path: Path, data: bytes, encoding: str, remedy: str) -> str:
    """Text in a known encoding, or an error that names the first line which is not."""
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        name = encoding.removesuffix("-sig").upper()
        raise InputError(f"{path}, line {line}: the encoding is not {name}. {remedy}") from None


def decode(path: Path, data: bytes, encoding: str | None, names: Iterable[str]) -> str:
    """The text of a table.

    Digits are the same in every legacy code page, so the choice of one can change only labels.
    It is therefore decided by the `names` asked for: the first code page that spells them all.
    """
    if encoding is not None:
        return decode_as(path, data, encoding, "Give another encoding, or none.")
    encoding = unicode_encoding(data)
    if encoding != "utf-8-sig":
        return decode_as(path, data, encoding, "The file is damaged: save it again.")
    if re.search(rb"[\x01-\x08\x0e-\x19]", data[:2000]):
        raise InputError(f"{path} is not a table. Give a CSV, TSV, xlsx, xls or ods file.")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        mixed = data.decode(encoding, "surrogateescape").translate(_WESTERN)
    wanted = [folded(name) for name in names if not name.isascii()]

    def spells(text: str) -> bool:
        whole = unicodedata.normalize("NFKC", text).casefold() if wanted else ""
        return all(word in whole for name in wanted for word in name.split())

    if spells(mixed):
        return mixed
    return next(filter(spells, (data.decode(page, "replace") for page in _CODE_PAGES)), mixed)
