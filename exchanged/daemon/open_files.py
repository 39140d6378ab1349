"""Logs when the daemon runs out of file descriptors, and when it recovers.

Meanwhile the listeners cannot accept connections. They retry by themselves, and gRPC does not
report the failure to us, so this module polls.
"""

import asyncio
import logging
import os

from exchanged.resources import limit_behind

logger = logging.getLogger(__name__)

_INTERVAL = 0.5
# Checks that must pass before recovery is logged, so that a daemon near the limit does not flap.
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
