"""Certificates and a settings file for a daemon under test."""

from base64 import b64encode
from functools import cache
from hashlib import scrypt

import grpc
import tomlkit
import trustme

from exchanged.access.secrets import Hash


@cache
def quick_hash(secret):
    """A real hash at a token cost."""
    salt = secret.encode()[:16].ljust(16)
    return str(Hash(salt, scrypt(secret.encode(), salt=salt, n=2, r=8, p=1, dklen=32), 1, 8, 1))


def basic(name, secret):
    return "Basic " + b64encode(f"{name}:{secret}".encode()).decode()


class Secured:
    def __init__(self, directory, users, tls=True, mutual=False):
        directory.mkdir(parents=True, exist_ok=True)
        self.config = directory / "exchanged.toml"
        self.ca, self.cert, self.key, self.client_cert, self.client_key = (
            directory / f"{name}.pem" for name in ("ca", "cert", "key", "client", "client-key")
        )
        self.write_users(users)
        self.renew()
        self.flags = ["--config", str(self.config)]
        if tls:
            self.flags += ["--tls-cert", str(self.cert), "--tls-key", str(self.key)]
        if mutual:
            self.flags += ["--tls-client-ca", str(self.ca)]

    def renew(self):
        """A new authority, and certificates from it."""
        self.authority = authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca)
        for issued, cert, key in (
            (authority.issue_cert("localhost", "127.0.0.1"), self.cert, self.key),
            (
                authority.issue_cert("client.example", common_name="client"),
                self.client_cert,
                self.client_key,
            ),
        ):
            issued.cert_chain_pems[0].write_to_path(cert)
            issued.private_key_pem.write_to_path(key)

    def write_users(self, users):
        """Their secrets are in the clear. None leaves the table out."""
        hashed = {
            name: user | ({"secret": quick_hash(user["secret"])} if "secret" in user else {})
            for name, user in (users or {}).items()
        }
        draft = self.config.with_suffix(".draft")
        draft.write_text(tomlkit.dumps({} if users is None else {"users": hashed}))
        draft.replace(self.config)

    def channel_credentials(self, with_certificate=False):
        files = [self.ca, *([self.client_key, self.client_cert] * with_certificate)]
        return grpc.ssl_channel_credentials(*(each.read_bytes() for each in files))
