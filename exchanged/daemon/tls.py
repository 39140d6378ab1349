"""The daemon's certificate, for gRPC and for the metrics, which can be replaced while it runs."""

import asyncio
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import grpc

from exchanged.access.document import SettingsError, read


@dataclass(frozen=True)
class TlsFiles:
    certificate: Path
    key: Path
    # If set, every client must present a certificate that this CA has signed.
    client_ca: Path | None
    # The CA that signed the certificates of a cluster's other nodes.
    cluster_ca: Path | None = None

    def read(self) -> tuple[bytes, ...]:
        paths = (self.certificate, self.key, self.client_ca, self.cluster_ca)
        return tuple(read(path) if path else b"" for path in paths)


class Tls:
    def __init__(self, files: TlsFiles) -> None:
        self.files = files
        self._load(files.read())

    async def reload(self, contents: tuple[bytes, ...]) -> None:
        """Uses these files for new connections. If they are invalid, the old ones stay in use."""
        await asyncio.to_thread(self._load, contents)

    def _load(self, contents: tuple[bytes, ...]) -> None:
        context = self._context()
        if self.files.read() != contents:
            raise SettingsError(f"{self.files.certificate} changed while it was being read")
        certificate, key, client_ca, cluster_ca = contents
        self.context = context
        self._for_grpc = grpc.ssl_server_certificate_configuration(
            [(key, certificate)], client_ca or None
        )
        self.for_peers = grpc.ssl_channel_credentials(
            cluster_ca or client_ca or None, key, certificate
        )
        self._grpc_has_it = False

    def credentials(self) -> grpc.ServerCredentials:
        def fetch() -> grpc.ServerCertificateConfiguration | None:
            """gRPC calls this at each handshake. None means that nothing has changed."""
            if self._grpc_has_it:
                return None
            self._grpc_has_it = True
            return self._for_grpc

        return grpc.dynamic_ssl_server_credentials(
            self._for_grpc,
            fetch,  # type: ignore[arg-type]  # The stubs lack the documented None.
            require_client_authentication=self.files.client_ca is not None,
        )

    def _context(self) -> ssl.SSLContext:
        """Builds an SSLContext, which also detects mistakes that gRPC would not explain."""
        files = self.files

        def no_passphrase() -> NoReturn:
            raise SettingsError(f"the key {files.key} is encrypted; give it without a passphrase")

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(files.certificate, files.key, no_passphrase)
        except OSError as error:
            mismatch = "MISMATCH" in str(error) or "NO_CERTIFICATE_ASSIGNED" in str(error)
            why = "they do not belong together" if mismatch else "one of them is not that, in PEM"
            raise SettingsError(
                f"cannot use the certificate {files.certificate} with the key {files.key}: {why}"
            ) from None
        if files.client_ca:
            context.verify_mode = ssl.CERT_REQUIRED
            _trust(context, files.client_ca)
        if files.cluster_ca:
            _trust(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), files.cluster_ca)
        return context


def _trust(context: ssl.SSLContext, authorities: Path) -> None:
    try:
        context.load_verify_locations(authorities)
    except OSError:
        raise SettingsError(f"{authorities} holds no certificate in PEM") from None
