"""Makes the frames of a backup while the virtual hosts go on serving."""

from collections.abc import AsyncGenerator, Generator, Sequence
from contextlib import closing

from exchanged.engine.driver import Driver
from exchanged.errors import Reason, Refused, quote
from exchanged.log.backup import rows_of
from exchanged.log.checksum import StoreError
from exchanged.v1.snapshot_pb2 import BackupFrame


async def frames(drivers: Sequence[Driver]) -> AsyncGenerator[BackupFrame, None]:
    for driver in drivers:
        yield BackupFrame(vhost=driver.name)
        with closing(_rows(driver)) as rows:
            for frame in rows:
                yield frame
    yield BackupFrame(end=True)


def estimated_size(drivers: Sequence[Driver]) -> int:
    size = 0
    for driver in drivers:
        with driver.reading():
            size += driver.serving().store.used()
    return size


def _rows(driver: Driver) -> Generator[BackupFrame, None, None]:
    """Uses one read transaction, so that all rows are from the same moment."""
    vhost, subject = driver.serving(), f"virtual host {quote(driver.name)}"
    try:
        with vhost.store.long_read() as tables:
            for rows in rows_of(tables):
                yield BackupFrame(rows=rows)
                if driver.vhost is not vhost:
                    raise EOFError("its store was closed")
                vhost.store.check_file()
    except StoreError as error:
        detail = f"{subject} cannot be backed up: in {driver.path}, {error}{error.advice}"
        raise Refused(Reason.STORE_DAMAGED, detail) from error
    except Exception as error:
        detail = f"the backup of {subject} was interrupted ({error}); start it again"
        raise Refused(Reason.BACKUP_INTERRUPTED, detail) from error
