"""Reads the files that users write, however their editor saved them."""

import codecs
import re
import unicodedata

# Byte order marks. UTF-32's come first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What word processors and web pages put in the place of plain characters.
_TYPOGRAPHIC = {
    **dict.fromkeys("\u201c\u201d\u201e\u201f\u2033\u00ab\u00bb", '"'),
    **dict.fromkeys("\u2018\u2019\u201a\u201b\u2032\u00b4", "'"),
    **dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2015\u2212", "-"),
    **dict.fromkeys("\u2217\u204e", "*"),
    **dict.fromkeys("\u2044\u2215", "/"),
}
# Emoji and several scripts need these joiners and selectors between their own characters.
_JOINERS = "\u200c\u200d\ufe0e\ufe0f"
# Unicode counts these as letters or marks, though they show nothing.
_BLANKS = "\u034f\u115f\u1160\u2800\u3164\uffa0"
_GREEK_OR_CYRILLIC_IN_A_LATIN_WORD = re.compile(
    "(?<=[A-Za-z])[\u0370-\u04ff]|[\u0370-\u04ff](?=[A-Za-z])"
)


def encoding_of(data: bytes) -> str:
    """Detects the encoding by its byte order mark.

    Without a mark, a zero in the first two bytes means UTF-16, because these files begin with an
    ASCII character.
    """
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")


def decode(data: bytes) -> str:
    """Decodes a file, and normalises its line endings. A ValueError locates an invalid byte."""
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


def misleading_character(text: str) -> str | None:
    """Describes the first character that is invisible, or that looks like an ASCII one."""
    # Typographic punctuation is suspicious only if the rest of the text is ASCII.
    is_otherwise_ascii = all(c.isascii() or _plain(c) or _is_invisible(c) for c in text)
    for before, character in zip(" " + text, text, strict=False):
        if character in _JOINERS and not before.isascii():
            continue
        if _is_invisible(character) or (is_otherwise_ascii and _plain(character)):
            return describe(character)
    found = _GREEK_OR_CYRILLIC_IN_A_LATIN_WORD.search(text)
    return describe(found[0]) if found else None


def describe(character: str) -> str:
    """Names a character, and says what to type instead."""
    name = unicodedata.name(character, "control character").lower()
    if unicodedata.category(character) == "Zs":
        advice = "replace it with a plain space, or delete it"
    elif _is_invisible(character):
        advice = "it is invisible, so delete it"
    elif plain := _plain(character):
        advice = f"type a plain {plain} in its place"
    else:
        advice = "type a plain ASCII character in its place"
    return f"the character U+{ord(character):04X} ({name}); {advice}"


def _is_invisible(character: str) -> bool:
    if character in " \t\n":
        return False
    category = unicodedata.category(character)
    return category in ("Zs", "Zl", "Zp", "Cc", "Cf") or character in _JOINERS + _BLANKS


def _plain(character: str) -> str | None:
    """Returns the ASCII text that a non-ASCII character looks like, if there is any."""
    plain = _TYPOGRAPHIC.get(character) or unicodedata.normalize("NFKC", character)
    return plain if plain.isascii() and plain != character else None
