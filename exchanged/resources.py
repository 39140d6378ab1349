"""The operating system's limits on this process: open files, address space and threads."""

import errno
import mmap
import os
import resource
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

_GIB = 1 << 30
# macOS reports no hard limit on open files, yet may refuse a soft limit above this.
_OPEN_MAX = 10_240


class LimitReached(Exception):
    """An OS limit was reached, which does not mean that data is damaged.

    The message names the limit and says how to raise it.
    """


def raise_soft_limits() -> None:
    for kind in (resource.RLIMIT_NOFILE, resource.RLIMIT_AS, resource.RLIMIT_NPROC):
        soft, hard = resource.getrlimit(kind)
        try:
            resource.setrlimit(kind, (hard, hard))
        except (ValueError, OSError):
            if kind == resource.RLIMIT_NOFILE and soft < _OPEN_MAX:
                with suppress(ValueError, OSError):
                    resource.setrlimit(kind, (_OPEN_MAX, hard))


def require_files(count: int) -> None:
    """Raises LimitReached unless `count` more files can be opened."""
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    with naming_limits(), suppress(FileNotFoundError, PermissionError):
        needed = sum(1 for _ in os.scandir("/dev/fd")) + count
        if limit != resource.RLIM_INFINITY and needed > limit:
            raise _files(f", and needs {needed}")


def require_address_space(size: int) -> None:
    """Raises LimitReached unless `size` more bytes can be mapped. The check uses no memory."""
    try:
        mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE, prot=0).close()
    except OSError as error:
        raise _address_space(f"cannot map {size / _GIB:.0f} GiB more") from error


def started_threads(count: int, name: str) -> ThreadPoolExecutor:
    """Returns a pool whose threads are all started.

    A pool that starts threads on demand can fail at any later submit, and may still run the task
    whose submit failed.
    """
    pool, all_started = ThreadPoolExecutor(count, thread_name_prefix=name), threading.Event()
    try:
        with naming_limits():
            for _ in range(count):
                pool.submit(all_started.wait)
    except LimitReached:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    finally:
        all_started.set()
    return pool


@contextmanager
def naming_limits() -> Iterator[None]:
    """Turns an error that a limit has caused into LimitReached."""
    try:
        yield
    except Exception as error:
        if limit := limit_behind(error):
            raise limit from error
        raise


def limit_behind(error: Exception) -> LimitReached | None:
    def is_errno(number: int) -> bool:
        # LMDB's exceptions carry no errno, only its text.
        is_lmdb = type(error).__module__.startswith("lmdb")
        said = is_lmdb and str(error).endswith(os.strerror(number))
        return said or (isinstance(error, OSError) and error.errno == number)

    if is_errno(errno.EMFILE):
        return _files(", and has reached that")
    if is_errno(errno.ENFILE):
        return LimitReached("the whole machine is out of open files; raise the sysctl fs.file-max")
    if is_errno(errno.ENOMEM) or isinstance(error, MemoryError):
        return _address_space("is out of memory or address space")
    if isinstance(error, RuntimeError) and "can't start new thread" in str(error):
        return LimitReached(
            "the process cannot start another thread; raise `ulimit -u`, TasksMax= under systemd, "
            "or the container's limit on processes"
        )
    return None


def _files(finding: str) -> LimitReached:
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return LimitReached(
        f"the process may have {limit} open files{finding}; raise `ulimit -n`, or LimitNOFILE= "
        "under systemd"
    )


def _address_space(finding: str) -> LimitReached:
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return LimitReached(
            f"the process {finding}, though `ulimit -v` is unlimited; use a machine with more, or "
            "fewer virtual hosts"
        )
    return LimitReached(
        f"the process {finding} within its {limit / _GIB:.1f} GiB of address space; set "
        "`ulimit -v` to unlimited, or LimitAS=infinity under systemd (a store's map is not memory)"
    )
