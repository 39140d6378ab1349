"""How long the drill's clients wait on a stream that has gone quiet."""

import asyncio
from collections.abc import AsyncIterator
from random import Random
from typing import Any

import grpc

RETRY_SECONDS = 0.2
# With the short timeout a client moves to the new owner. With the long one it gets the old owner's
# responses when that resumes.
_QUIET_SECONDS = 2, 15


async def answers(call: Any, random: Random) -> AsyncIterator[Any]:
    """Yields a call's responses. Raises TimeoutError if the stream stays quiet for too long."""
    seconds = random.choice(_QUIET_SECONDS)
    while True:
        async with asyncio.timeout(seconds):
            response = await call.read()
        if response is grpc.aio.EOF:
            return
        yield response
