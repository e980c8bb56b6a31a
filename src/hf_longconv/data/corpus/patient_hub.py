"""The Hub as a file system that waits out an outage.

It asks again for the same bytes, below any decompressor. `datasets` repeats the read above that, which loses its place.
"""

import functools
import logging
import time
from http import HTTPStatus
from typing import Any

import fsspec
from huggingface_hub import HfFileSystem, HfFileSystemFile
from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.utils import httpx  # the HTTP library that this version of the client uses

PATIENCE_SECONDS = 30 * 60
_LONGEST_PAUSE = 60
_RETRIED = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


class HubAwayError(OSError):
    """The Hub has been unreachable for too long. `datasets` does not retry after an error of this kind."""


def be_patient() -> None:
    """Makes every later read of an `hf://` address in this process wait out an outage."""
    fsspec.register_implementation("hf", _PatientHub, clobber=True)


def _patient(request: Any) -> Any:
    """Wraps `request` so that it is repeated, with growing pauses, while it fails in a way that may pass."""

    @functools.wraps(request)
    def repeat(*arguments: Any, **options: Any) -> Any:
        """Calls `request` until it succeeds, fails for good, or `PATIENCE_SECONDS` have gone by."""
        start, waited, pause = time.monotonic(), 0.0, 1
        while True:
            try:
                return request(*arguments, **options)
            except (httpx.TransportError, ConnectionError, TimeoutError, HfHubHTTPError) as error:
                status = error.response.status_code if isinstance(error, HfHubHTTPError) else None
                if status is not None and status < HTTPStatus.INTERNAL_SERVER_ERROR and status not in _RETRIED:
                    raise
                if (waited := max(waited, time.monotonic() - start)) >= PATIENCE_SECONDS:
                    raise HubAwayError(f"the Hub has been away for {waited / 60:.0f} minutes: {error}") from error
                logging.getLogger(__name__).warning("The Hub is away (%s). Trying again in %d s.", error, pause)
            time.sleep(pause)
            waited, pause = waited + pause, min(2 * pause, _LONGEST_PAUSE)

    return repeat


class _PatientFile(HfFileSystemFile):
    read = fsspec.spec.AbstractBufferedFile.read  # the Hub's own takes another route for a whole file

    @_patient
    def _fetch_range(self, start: int, end: int) -> bytes:
        content, end = super()._fetch_range(start, end), min(end, self.size)
        if len(content) == self.size:  # a mirror may ignore the range
            return content[start:end]
        if len(content) != end - start:  # it would pass for the end of the file
            raise ConnectionError(f"got {len(content):,} of {end - start:,} bytes of {self.path}")
        return content


class _PatientHub(HfFileSystem):
    resolve_path, info, ls = map(_patient, (HfFileSystem.resolve_path, HfFileSystem.info, HfFileSystem.ls))

    def _open(self, path: str, mode: str = "rb", block_size: int | None = None, *rest: Any, **options: Any) -> Any:
        if mode != "rb" or rest:
            return super()._open(path, mode, block_size, *rest, **options)
        return _PatientFile(self, path, mode=mode, block_size=block_size or self.block_size or "default", **options)
