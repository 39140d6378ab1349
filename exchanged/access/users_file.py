"""Reads the table `users` of a settings file."""

import re
from collections.abc import Iterator

from exchanged import limits
from exchanged.access.document import Document, Place
from exchanged.access.secrets import Hash
from exchanged.access.users import Grant, Pattern, Right, User
from exchanged.errors import quote

_USER_KEYS = ("secret", "certificate", "admin", "metrics", "rights")
_GRANT_KEYS = ("vhost", *Right)
# "billing.*" is a normal pattern, so ".*" is suspicious only where a name would not have a dot.
_LIKE_A_REGULAR_EXPRESSION = re.compile(r"[\\|?]|\[.*\]|[.)]\+|\)\*|\{[0-9,]+\}|[-_.:/(*]\.\*")
_HOW_PATTERNS_WORK = "write a name, with * for any text in it"


def users_in(document: Document) -> dict[str, User] | None:
    """Returns None if the file has no users table. An empty table lets nobody log in."""
    if "users" not in document.values:
        return None
    users = {name: _user(document, name) for name in document.get(("users",), dict)}
    owners: dict[str, str] = {}
    for name, user in users.items():
        if user.certificate and (owner := owners.setdefault(user.certificate, name)) != name:
            document.fail(("users", name, "certificate"), f"user {quote(owner)} has it already")
    return users


def warnings_about(document: Document) -> list[str]:
    """Warns of settings that are valid but probably mistaken. Call `users_in` first."""
    findings = list(document.misleading_texts())
    for place, pattern in _patterns_in(document):
        if _LIKE_A_REGULAR_EXPRESSION.search(pattern):
            problem = (
                f"{quote(pattern)} looks like a regular expression, but only * is special here, so "
                f"it matches nearly nothing; {_HOW_PATTERNS_WORK}, and give each alternative apart"
            )
            findings.append((place, problem))
    return document.warnings(findings)


def _patterns_in(document: Document) -> Iterator[tuple[Place, str]]:
    for name, user in document.values.get("users", {}).items():
        for number, grant in enumerate(user.get("rights", ())):
            place = ("users", name, "rights", number)
            yield (*place, "vhost"), grant["vhost"]
            for right in Right:
                for index, pattern in enumerate(grant.get(right, ())):
                    yield (*place, right, index), pattern


def check_user_name(name: str) -> str:
    fits = len(name) > 0 and name.isprintable() and len(name.encode()) <= limits.NAME_BYTES
    if not fits or ":" in name:
        raise ValueError("a user's name has 1 to 255 bytes of printable text, and no colon")
    return name


def _user(document: Document, name: str) -> User:
    place = ("users", name)
    keys = document.table(place, _USER_KEYS)
    try:
        check_user_name(name)
    except ValueError as error:
        document.fail(place, str(error))
    secret = certificate = None
    if "secret" in keys:
        try:
            secret = Hash.parse(document.get((*place, "secret"), str))
        except ValueError as error:
            document.fail((*place, "secret"), str(error))
    if "certificate" in keys:
        certificate = document.get((*place, "certificate"), str)
    if not (secret or certificate):
        document.fail(place, "a user needs a secret, or the name of a certificate")
    admin, metrics = (key in keys and document.get((*place, key), bool) for key in _USER_KEYS[2:4])
    count = len(document.get((*place, "rights"), list)) if "rights" in keys else 0
    grants = tuple(_grant(document, (*place, "rights", index)) for index in range(count))
    return User(name, secret, certificate, admin, metrics, grants)


def _grant(document: Document, place: Place) -> Grant:
    keys = document.table(place, _GRANT_KEYS)
    if "vhost" not in keys:
        document.fail(place, 'it needs a vhost, such as "/", or "*" for all')
    names = {
        right: tuple(
            _pattern(document, (*place, right, index))
            for index in range(len(document.get((*place, right), list)))
        )
        for right in Right
        if right in keys
    }
    return Grant(_pattern(document, (*place, "vhost")), names)


def _pattern(document: Document, place: Place) -> Pattern:
    text = document.get(place, str)
    # These would be matched as plain text, and so would not grant what the author meant.
    if text.startswith(("^", ".*")) or text.endswith("$"):
        document.fail(
            place,
            f"{quote(text)} is not a pattern but a regular expression, which would match nearly "
            f'nothing; {_HOW_PATTERNS_WORK}, or "*" for every name',
        )
    if not text:
        document.fail(place, f'"" is not a pattern: {_HOW_PATTERNS_WORK}')
    return Pattern(text)
