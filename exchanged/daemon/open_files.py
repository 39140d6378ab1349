"""Tells the operator when the daemon has run out of open files, and when that is over.

The ports cannot accept meanwhile. Each tries again by itself, and gRPC does not tell us.
"""

import asyncio
import logging
import os

from exchanged.resources import limit_behind

logger = logging.getLogger(__name__)

_INTERVAL = 0.5
# A daemon that stays near the limit would otherwise log each time that it touches it.
_CLEAR_CHECKS = 10


async def watch_open_files() -> None:
    checks_to_clear = 0
    while True:
        await asyncio.sleep(_INTERVAL)
        try:
            os.close(os.open(os.devnull, os.O_RDONLY))
        except OSError as error:
            if limit := limit_behind(error):
                if not checks_to_clear:
                    logger.error("new connections must wait: %s", limit)
                checks_to_clear = _CLEAR_CHECKS
        else:
            if checks_to_clear == 1:
                logger.info("new connections are accepted again")
            checks_to_clear = max(0, checks_to_clear - 1)
