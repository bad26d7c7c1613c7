"""Decoding the text files that users save."""

import codecs
import io
from collections.abc import Collection

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "cp850", "cp866", "koi8-r", "mac-roman"),
)


def decode(data: bytes, expected: Collection[str] = ()) -> str:
    """Text with line feeds for line ends, from any Unicode encoding or a legacy code page.

    Code pages cannot be told apart, but they agree on ASCII, and so on every key and number.
    The one in which most of the `expected` words occur is used, and otherwise Windows-1252.
    """
    try:
        text = data.decode(_unicode_encoding(data))
    except UnicodeDecodeError:
        text = data.decode(_code_page(data, expected), errors="replace")
    if "\r" in text:
        text = io.IncrementalNewlineDecoder(None, True).decode(text.replace("\r\r\n", "\n"), True)
    return text.lstrip("\ufeff").rstrip("\x1a\x00")


def _code_page(data: bytes, expected: Collection[str]) -> str:
    words = [word.casefold() for word in expected if not word.isascii()]

    def found(page: str) -> int:
        head = data[:65536].decode(page, errors="replace").casefold()
        return sum(word in head for word in words)

    return max(_CODE_PAGES, key=found) if words else _CODE_PAGES[0]


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
