"""The client's credentials and TLS settings."""

import base64
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn, TypedDict

import grpc

File = str | os.PathLike[str]

_MAX_FILE_BYTES = 2**24
_SWITCH = {"1": True, "true": True, "0": False, "false": False}


class Security(TypedDict, total=False):
    """A missing or None value comes from the environment: `ca` from $EXCHANGED_CA, and so on."""

    user: str | None
    secret: str | None
    secret_file: File | None
    tls: bool | None
    ca: File | None
    cert: File | None
    key: File | None
    server_name: str | None
    allow_plaintext_secret: bool | None


@dataclass(frozen=True)
class Tls:
    credentials: grpc.ChannelCredentials
    server_name: str
    has_certificate: bool


@dataclass(frozen=True)
class Identity:
    tls: Tls | None
    authorization: str | None = field(repr=False)
    # True if the secret would be sent in plaintext, which is allowed only to loopback.
    needs_loopback: bool


def resolve(given: Security) -> Identity:
    """Reads the files now, so that a mistake is reported at once and names the file."""
    if unknown := given.keys() - Security.__optional_keys__:
        raise TypeError(f"the client got an unexpected keyword argument {min(unknown)!r}")
    tls, authorization = _tls(given), _authorization(given)
    allowed = _switch(given.get("allow_plaintext_secret"), "ALLOW_PLAINTEXT_SECRET")
    return Identity(tls, authorization, needs_loopback=bool(authorization) and not (tls or allowed))


def _text(value: File | None, variable: str) -> str:
    return os.environ.get(f"EXCHANGED_{variable}", "") if value is None else os.fspath(value)


def _switch(value: bool | None, variable: str) -> bool | None:
    if value is not None or not (text := _text(None, variable)):
        return value
    if text.lower() not in _SWITCH:
        raise ValueError(f"EXCHANGED_{variable} must be 1, true, 0 or false, not {text!r}")
    return _SWITCH[text.lower()]


def _authorization(given: Security) -> str | None:
    if given.get("user") == "":
        return None
    user, secret = _text(given.get("user"), "USER"), _secret(given)
    if not user and not secret:
        return None
    if not user:
        raise ValueError("there is a secret but no user: name one, or set EXCHANGED_USER")
    if not secret:
        raise ValueError(
            f"the user {user!r} has no secret: name a secret file, or set EXCHANGED_SECRET"
        )
    if ":" in user:
        raise ValueError("a user's name cannot contain a colon")
    try:
        return "Basic " + base64.b64encode(f"{user}:{secret}".encode()).decode()
    except UnicodeEncodeError:
        pass
    # Raised outside the handler, because the chained UnicodeEncodeError would contain the secret.
    raise ValueError("the user or the secret is not valid UTF-8")


def _secret(given: Security) -> str:
    secret, file = given.get("secret"), given.get("secret_file")
    if secret is None and file is None:
        secret, file = _text(None, "SECRET"), _text(None, "SECRET_FILE")
    if secret and file:
        raise ValueError("there is both a secret and a secret file: give one")
    if not isinstance(secret, str | None):
        raise TypeError(f"the secret must be a str, not {type(secret).__name__}")
    if not file:
        return secret or ""
    data = _read(os.fspath(file), "the secret file")
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        return data.decode(encoding).removesuffix("\n").removesuffix("\r")
    except UnicodeDecodeError:
        pass
    raise ValueError(f"the secret file {file} is not valid UTF-8")


def _tls(given: Security) -> Tls | None:
    named = any(given.get(name) for name in ("ca", "cert", "key", "server_name"))
    if given.get("tls") is False and named:
        raise ValueError("TLS is off, and so takes no CA, certificate, key or server name")
    wanted = named or _switch(given.get("tls"), "TLS")
    ca, server_name = _text(given.get("ca"), "CA"), _text(given.get("server_name"), "SERVER_NAME")
    cert, key = _text(given.get("cert"), "CERT"), _text(given.get("key"), "KEY")
    if wanted is False or not (wanted or ca or cert or key or server_name):
        return None
    # By default gRPC trusts the roots that it ships, not the system's.
    ca = ca or ssl.get_default_verify_paths().cafile or ""
    roots = _roots(ca) if ca else None
    private_key, chain = _pair(cert, key) if cert or key else (None, None)
    return Tls(grpc.ssl_channel_credentials(roots, private_key, chain), server_name, bool(cert))


def _roots(path: str) -> bytes:
    data = _read(path, "the CA file")
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(cadata=data.decode("ascii", "ignore"))
    except (ssl.SSLError, ValueError):
        raise ValueError(f"the CA file {path} holds no certificate in PEM form") from None
    return data


def _pair(cert: str, key: str) -> tuple[bytes, bytes]:
    if not (cert and key):
        raise ValueError("a client certificate and its key go together: give both")
    chain, private_key = _read(cert, "the client certificate"), _read(key, "the client key")

    def encrypted() -> NoReturn:
        raise ValueError(f"the client key {key} is encrypted, which gRPC cannot read")

    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(cert, key, encrypted)
    except ssl.SSLError:
        raise ValueError(
            f"{cert} and {key} are not a certificate and its key in PEM form"
        ) from None
    return private_key, chain


def _read(path: str, what: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {what} {path}: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise ValueError(f"{what} {path} is larger than 16 MiB")
    return data
