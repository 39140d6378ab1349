"""How long the drill's clients stay with a stream that has gone quiet."""

import asyncio
from collections.abc import AsyncIterator
from random import Random
from typing import Any

import grpc

RETRY_SECONDS = 0.2
# The hasty go on to the new owner. The patient hear what the old one says when it thaws.
_QUIET_SECONDS = 2, 15


async def answers(call: Any, random: Random) -> AsyncIterator[Any]:
    """Raises TimeoutError when it gives up."""
    seconds = random.choice(_QUIET_SECONDS)
    while True:
        async with asyncio.timeout(seconds):
            response = await call.read()
        if response is grpc.aio.EOF:
            return
        yield response
