"""Prepares an iterator's next items on a thread, while the caller works on the current one."""

import contextlib
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")

_POLL_SECONDS, _LAST_ITEM_SECONDS = 0.5, 5


def ahead(items: Iterator[Item], depth: int, is_stopping: Callable[[], bool] = bool) -> Generator[Item]:
    """Yields `items`, while a thread prepares up to `depth` of them in advance.

    An error from `items` is raised after the items that came before it. If `is_stopping()` becomes true during a wait
    for an item, `InterruptedError` is raised. The thread is a daemon, as it may wait long for a server.
    """
    ready: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
    room, closed = threading.Semaphore(depth), threading.Event()

    def prepare() -> None:
        """Queues each item as `(item, None)`, and at last the error or `StopIteration` as `(None, error)`."""
        try:
            while room.acquire() and not closed.is_set():
                ready.put((next(items), None))
        except BaseException as error:
            ready.put((None, error))

    def take() -> tuple[Any, BaseException | None]:
        """Waits for the next entry of the queue."""
        while True:
            with contextlib.suppress(queue.Empty):
                return ready.get(timeout=_POLL_SECONDS)
            if is_stopping():
                raise InterruptedError("stopped while waiting for data")

    (thread := threading.Thread(target=prepare, daemon=True)).start()
    try:
        while (outcome := take())[1] is None:
            room.release()
            yield outcome[0]
        if not isinstance(outcome[1], StopIteration):
            raise outcome[1]
    finally:
        closed.set()
        room.release()
        thread.join(_LAST_ITEM_SECONDS)
