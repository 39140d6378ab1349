"""Reads the files that users write, however their editor saved them."""

import codecs

# UTF-32's marks come first, since one of them begins with one of UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def encoding_of(data: bytes) -> str:
    """Without a mark, UTF-16 shows by its zero bytes: these files begin with an ASCII character."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")


def decode(data: bytes) -> str:
    """Lines end in a line feed. A ValueError names the place of what is not text."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "ignore")
        line, column = before.count("\n") + 1, len(before.rpartition("\n")[2]) + 1
        raise ValueError(
            f"line {line}, column {column}: the byte 0x{error.object[error.start]:02x} is not "
            f"{encoding[:6].upper().rstrip('-')}; save the file as UTF-8"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
