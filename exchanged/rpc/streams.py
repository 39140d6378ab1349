"""What the handlers of streams share."""

import asyncio
from typing import Any

from exchanged.errors import Reason, Refused
from exchanged.rpc.status import Context


async def read(context: Context) -> bytes | None:
    """The next frame, or None at the end. A cancelled call can look like a clean end, too."""
    frame = await context.read()
    return frame if isinstance(frame, bytes) else None


async def read_one(context: Context) -> bytes:
    if (frame := await read(context)) is None:
        raise Refused(Reason.MALFORMED_REQUEST, "the call ended without a request")
    return frame


def drop(future: asyncio.Future[Any]) -> None:
    """Stops waiting for it, without asyncio's warning that an error went unseen."""
    if not future.cancel() and not future.cancelled():
        future.exception()
