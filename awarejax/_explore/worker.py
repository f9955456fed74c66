"""Work away from the server's loop, of which only the latest is wanted."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from .. import InputError

Job = Callable[[Future], None]


class Worker:
    """One thread. A job is given a future, which is done as soon as the job is stale."""

    def __init__(self, on_error: Callable[[str, Future], None]) -> None:
        self._pool, self._on_error = ThreadPoolExecutor(1, "awarejax-explore"), on_error
        self._stale: Future = Future()

    def submit(self, job: Job) -> None:
        self._stale.set_result(None)
        self._stale = Future()
        self._pool.submit(self._run, job, self._stale)

    def close(self) -> None:
        self.submit(lambda stale: None)
        self._pool.shutdown(wait=False)

    def _run(self, job: Job, stale: Future) -> None:
        try:
            if not stale.done():
                job(stale)
        except Exception as error:
            if stale.done():
                return
            if isinstance(error, InputError | OSError):
                return self._on_error(str(error), stale)
            logging.getLogger(__name__).exception("The explorer could not finish a request.")
            self._on_error(f"{type(error).__name__}: {error}. The terminal has the details.", stale)
