"""The thread on which a server estimates, so that it goes on answering meanwhile."""

import asyncio
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from fleetlqr_server.network.service import Service

# While a job runs, the event loop waits this long for the interpreter after each socket call.
_SWITCH_SECONDS = 0.0005


class Worker(ThreadPoolExecutor):
    service: Service  # which hears of each result; set it before the first job

    def __init__(self, brief: float = 0.0) -> None:
        """After a job of under `brief` seconds the next runs on the event loop. Changing threads
        would add a quarter to a small fleet's round."""
        super().__init__(1)
        self._brief, self._last = brief, math.inf
        sys.setswitchinterval(_SWITCH_SECONDS)

    def run(self, job: Callable[[], Any], then: Callable[[Any], None]) -> None:
        def timed() -> Any:
            start = time.perf_counter()
            result = job()
            self._last = time.perf_counter() - start
            return result

        def done(result: asyncio.Future[Any]) -> None:
            if (error := result.exception()) is None:
                then(result.result())
                self.service.advance()
            elif not self.service.outcome.done():
                self.service.outcome.set_exception(error)

        if self._last < self._brief:
            then(timed())
        else:
            asyncio.get_running_loop().run_in_executor(self, timed).add_done_callback(done)
