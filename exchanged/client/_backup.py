"""Saves the stream of a backup to a file."""

import asyncio
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import grpc

from exchanged.client._connection import Connection
from exchanged.client._errors import from_rpc_error
from exchanged.v1.admin_pb2 import BackupRequest


async def save_backup(
    connection: Connection,
    path: Path,
    vhosts: list[str],
    progress: Callable[[int, int], object] | None,
) -> int:
    await connection.wait_ready(connection.timeout, anywhere=True)
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".backup-")
    call = connection.admin.Backup(BackupRequest(vhosts=vhosts))
    size = 0
    try:
        with os.fdopen(descriptor, "wb") as file:
            async for response in call:
                size += await asyncio.to_thread(file.write, response.data)
                if progress:
                    progress(size, max(size, response.estimated_size))
        await asyncio.to_thread(_publish, Path(draft), path)
    except grpc.aio.AioRpcError as error:
        raise from_rpc_error(error) from None
    finally:
        call.cancel()
        Path(draft).unlink(missing_ok=True)
    return size


def _publish(draft: Path, path: Path) -> None:
    _sync(draft)
    draft.replace(path)
    _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
