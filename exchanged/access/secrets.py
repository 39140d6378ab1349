"""Secrets are kept as salted scrypt hashes, in the PHC string format."""

import base64
import hashlib
import hmac
import os
import re
import unicodedata
from typing import NamedTuple, Self

_FORM = re.compile(
    r"\$scrypt\$ln=([0-9]{1,2}),r=([0-9]{1,2}),p=([0-9]{1,2})"
    r"\$([A-Za-z0-9+/]{22})\$([A-Za-z0-9+/]{43})"
)
_MOST_MEMORY = 256 << 20


class Hash(NamedTuple):
    salt: bytes
    digest: bytes
    # scrypt's cost parameters. The defaults take 16 MiB of memory in each of five rounds.
    log_n: int = 14
    r: int = 8
    p: int = 5

    @classmethod
    def of(cls, secret: str) -> Self:
        salted = cls(os.urandom(16), b"")
        return salted._replace(digest=salted._derive(secret))

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parses a PHC string. The error never quotes the text, which may be a plaintext secret."""
        if not (found := _FORM.fullmatch(text)):
            raise ValueError("it is not a hash; set it with `exchanged user secret`")
        log_n, r, p = map(int, found.groups()[:3])
        if not (0 < log_n < 16 * r and p and 128 * r << log_n <= _MOST_MEMORY):
            raise ValueError("its costs are out of range; set it with `exchanged user secret`")
        return cls(base64.b64decode(found[4] + "=="), base64.b64decode(found[5] + "="), log_n, r, p)

    def __str__(self) -> str:
        salt, digest = (base64.b64encode(each).decode().rstrip("=") for each in self[:2])
        return f"$scrypt$ln={self.log_n},r={self.r},p={self.p}${salt}${digest}"

    def matches(self, secret: str) -> bool:
        """Checks a secret against the hash, which is deliberately slow."""
        return hmac.compare_digest(self._derive(secret), self.digest)

    def _derive(self, secret: str) -> bytes:
        # Normalize, since systems differ in how they encode an accented letter.
        data = unicodedata.normalize("NFC", secret).encode()
        return hashlib.scrypt(
            data,
            salt=self.salt,
            n=1 << self.log_n,
            r=self.r,
            p=self.p,
            maxmem=2 * _MOST_MEMORY,
            dklen=32,
        )
