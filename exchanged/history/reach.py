"""Finds where the retained history begins and ends, and refuses requests for anything older."""

from google.protobuf.timestamp_pb2 import Timestamp

from exchanged import limits
from exchanged.engine.commands import Command
from exchanged.engine.driver import Driver
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, Refused
from exchanged.log.tables import Tables
from exchanged.v1.history_pb2 import GetHistoryResponse, ReadLogRequest, ReplayRequest
from exchanged.v1.snapshot_pb2 import Mark

_SECOND = 10**9
# The years 1 to 9999, which is what a Timestamp may hold.
_SECONDS = range(-62_135_596_800, 253_402_300_800)


def nanoseconds(what: str, time: Timestamp) -> int:
    if time.seconds not in _SECONDS or not 0 <= time.nanos < _SECOND:
        raise Refused(
            Reason.MALFORMED_REQUEST,
            f"{what} has {time.seconds} seconds and {time.nanos} nanoseconds, which is no time; "
            "give one in the years 1 to 9999",
        )
    return limits.nanoseconds(time)


def period(request: ReadLogRequest | ReplayRequest) -> tuple[int | None, int | None]:
    since, until = request.since_time, request.until_time
    return (
        nanoseconds("since_time", since) if request.HasField("since_time") else None,
        nanoseconds("until_time", until) if request.HasField("until_time") else None,
    )


def timestamp(time: int) -> Timestamp:
    return Timestamp(seconds=time // _SECOND, nanos=time % _SECOND)


def base_of(tables: Tables) -> Mark:
    """Returns the point just before the retained history.

    Older rows may still exist, but they cannot be relied on.
    """
    return tables.history().snapshots[0].mark


def base(driver: Driver) -> Mark:
    with driver.reading() as tables:
        return base_of(tables)


class _ReadHead(Command[Mark]):
    def execute(self, vhost: VirtualHost) -> Mark:
        mark = vhost.housekeeper.mark
        return Mark(position=mark.position, next_sequence=max(1, mark.next_sequence))


async def head(driver: Driver) -> Mark:
    """Returns the end of the log, which includes every command answered before this call."""
    return await driver.submit(_ReadHead())


def since(mark: Mark) -> Timestamp | None:
    """Returns when history begins, or None if nothing has been dropped.

    The time is rounded up to the next microsecond, so that a client whose timestamps are no finer
    can request it.
    """
    return timestamp((mark.time // 1000 + 1) * 1000) if mark.position else None


async def describe(driver: Driver) -> GetHistoryResponse:
    # Read the base first, so that it cannot be later than the head.
    first = base(driver)
    last = await head(driver)
    return GetHistoryResponse(
        first_position=first.position + 1,
        last_position=last.position,
        since_time=since(first),
        first_sequence=max(1, first.next_sequence),
        next_sequence=last.next_sequence,
    )


def extent(mark: Mark) -> str:
    if (time := since(mark)) is None:
        return "history reaches back to the first record"
    return (
        f"history reaches back to {time.ToJsonString()} (position {mark.position + 1}, sequence "
        f"{mark.next_sequence})"
    )


def dropped(what: str, mark: Mark) -> Refused:
    return Refused(
        Reason.HISTORY_DROPPED,
        f"retention has dropped {what}: {extent(mark)}; the daemon's --retain and --retain-bytes "
        "set how much is kept",
    )


def require_position(mark: Mark, position: int) -> None:
    if position <= mark.position:
        raise dropped(f"position {position} of the log", mark)


def require_time(mark: Mark, time: int) -> None:
    if mark.position and time <= mark.time:
        raise dropped(f"the log of {timestamp(time).ToJsonString()}", mark)
