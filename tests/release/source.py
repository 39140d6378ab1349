"""Reads the brackets and comments that TypeScript and Go have in common.

The guard must run with Python alone, so it cannot ask their compilers. It relies on the layout
that prettier and gofmt give, which `make interop` enforces.
"""

import re

_STRING = r'"(?:\\.|[^"\\\n])*"|`[^`]*`'
_TOKEN = re.compile(rf"{_STRING}|=>|<-|.", re.DOTALL)


def without_comments(text):
    """A comment that marks something as internal leaves the word `private` in its place."""

    def replace(found):
        return found[1] or ("private " if "@internal" in found[0] else "")

    return re.sub(rf"({_STRING})|//[^\n]*|/\*(?s:.*?)\*/\s*", replace, text)


def outside_brackets(text):
    """The offset and text of each token that no bracket encloses, opening brackets included."""
    depth = 0
    for token in _TOKEN.finditer(text):
        depth -= token[0] in (")", "]", "}", ">")
        if not depth:
            yield token.start(), token[0]
        depth += token[0] in ("(", "[", "{", "<")


def split(text, separators):
    cuts = [at for at, token in outside_brackets(text) if token in set(separators)]
    parts = (text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True))
    return [one_line(part) for part in parts if part.strip()]


def one_line(text):
    text = re.sub(r"([(\[<]) ", r"\1", " ".join(text.split()))
    return re.sub(r",? ([)\]>])", r"\1", text).replace("; }", " }")
