"""Wraps every stored value with a checksum and a format version, since LMDB provides neither."""

from collections.abc import Callable, Iterable

from xxhash import xxh3_64, xxh3_64_digest, xxh3_64_intdigest

FORMAT = 2
_CHECKSUM = 8


class StoreError(Exception):
    """The data directory cannot be used as it is. The text says where and why."""

    advice = ""


class Damaged(StoreError):
    """What is on disk is not what was written."""

    advice = "; restore a backup, or run `exchanged repair`"


class TooNew(StoreError):
    """A newer version of exchanged has written this. It is not damaged."""

    def __init__(self, place: str, version: object) -> None:
        super().__init__(
            f"{place} has store format {version}, and this version of exchanged reads only up to "
            f"{FORMAT}; upgrade exchanged"
        )


def add_checksum(key: bytes, payload: bytes) -> bytes:
    """The value to store. The checksum covers the key too, so a value under the wrong key fails."""
    version = bytes([FORMAT])
    checksum = xxh3_64(version, xxh3_64_intdigest(key))
    checksum.update(payload)
    return b"".join((checksum.digest(), version, payload))


def add_checksums(prefix: bytes, keys: Iterable[bytes], payloads: Iterable[bytes]) -> list[bytes]:
    """`add_checksum` for many small values, each under `prefix` and its key."""
    contents = map(bytes([FORMAT]).__add__, payloads)
    return [
        xxh3_64_digest(content, xxh3_64_intdigest(prefix + key)) + content
        for key, content in zip(keys, contents, strict=True)
    ]


def verify_checksum(key: bytes, value: bytes, place: Callable[[], str]) -> memoryview:
    """Returns the payload. `place` names the value if this raises Damaged or TooNew."""
    content = memoryview(value)[_CHECKSUM:]
    if not content or xxh3_64_digest(content, xxh3_64_intdigest(key)) != value[:_CHECKSUM]:
        raise Damaged(f"{place()} fails its checksum")
    if content[0] > FORMAT:
        raise TooNew(place(), content[0])
    return content[1:]


def format_of(value: bytes) -> int:
    """The store format in which a checked value was written."""
    return value[_CHECKSUM]
