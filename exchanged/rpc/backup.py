"""AdminService.Backup."""

import asyncio
from contextlib import suppress
from itertools import count

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.engine.broker import Broker
from exchanged.errors import Refused
from exchanged.log.backup import encode
from exchanged.rpc.calls import Context, decode, read_one
from exchanged.rpc.rights import CHECKS
from exchanged.v1.admin_pb2 import BackupRequest, BackupResponse

# A store cannot reuse space while it is being read, so a caller that stalls is cut off.
_PATIENCE = 60


async def backup(broker: Broker, context: Context, caller: Caller) -> None:
    request = decode(BackupRequest, await read_one(context))
    CHECKS["Backup"](caller, request)
    estimate, source = await broker.backup(request.vhosts)
    numbers = count()
    try:
        async for frame in source:
            data = encode(next(numbers), frame)
            for start in range(0, len(data), limits.MIB):
                piece = BackupResponse(
                    data=data[start : start + limits.MIB], estimated_size=estimate
                )
                async with asyncio.timeout(_PATIENCE):
                    await context.write(piece.SerializeToString())
    except TimeoutError:
        # No status can follow a write that is stuck.
        raise asyncio.CancelledError from None
    finally:
        with suppress(Refused):
            await source.aclose()
