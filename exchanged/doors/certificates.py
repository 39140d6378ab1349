"""The names in a client certificate that TLS has verified, the common name first."""

from typing import Any


def names_from_ssl(certificate: Any) -> tuple[str, ...]:
    """From the result of `getpeercert`."""
    fields = certificate or {}
    subject = (pair for part in fields.get("subject", ()) for pair in part)
    common = [value for key, value in subject if key == "commonName"]
    return (*common, *(name for _, name in fields.get("subjectAltName", ()) if type(name) is str))


def names_from_grpc(auth_context: Any) -> tuple[str, ...]:
    kinds = ("x509_common_name", "x509_subject_alternative_name")
    return tuple(
        name.decode(errors="replace") for key in kinds for name in auth_context.get(key, ())
    )
