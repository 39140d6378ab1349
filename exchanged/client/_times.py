"""Times and durations: `datetime` and `timedelta` to protobuf, and back."""

from datetime import UTC, datetime, timedelta

from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)


def encode_time(name: str, time: datetime | None) -> Timestamp | None:
    """None stays None, which leaves a request's field unset. `name` is for errors."""
    if time is None:
        return None
    if not isinstance(time, datetime):
        raise TypeError(f"{name} must be a datetime, not {type(time).__name__}")
    return timestamp(name, time)


def timestamp(name: str, time: datetime) -> Timestamp:
    if time.utcoffset() is None:
        raise ValueError(f"{name} is a naive datetime; give it a tzinfo")
    seconds, rest = divmod(time - _EPOCH, _SECOND)
    return Timestamp(seconds=seconds, nanos=rest.microseconds * 1000)


def encode_duration(name: str, duration: timedelta | None) -> Duration | None:
    if duration is None:
        return None
    if not isinstance(duration, timedelta):
        raise TypeError(f"{name} must be a timedelta, not {type(duration).__name__}")
    if duration < timedelta():
        raise ValueError(f"{name} must not be negative")
    seconds, rest = divmod(duration, _SECOND)
    return Duration(seconds=seconds, nanos=rest.microseconds * 1000)


def read_time(time: Timestamp) -> datetime:
    """Clamps to the nearest datetime, since other languages can send years that Python lacks."""
    try:
        return _EPOCH + timedelta(seconds=time.seconds, microseconds=time.nanos // 1000)
    except OverflowError:
        return (datetime.max if time.seconds > 0 else datetime.min).replace(tzinfo=UTC)


def read_duration(duration: Duration) -> timedelta:
    return timedelta(seconds=duration.seconds, microseconds=duration.nanos // 1000)
