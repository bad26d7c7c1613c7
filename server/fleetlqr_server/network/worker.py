"""The thread on which a server estimates, so that it goes on answering meanwhile."""

import asyncio
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from fleetlqr_server.network.service import Service

# While a job runs, the event loop waits this long for the interpreter after each socket call.
_SWITCH_SECONDS = 0.0005


class Worker(ThreadPoolExecutor):
    service: Service  # which hears of each result; set it before the first job

    def __init__(self) -> None:
        super().__init__(1)
        sys.setswitchinterval(_SWITCH_SECONDS)

    def run(self, job: Callable[[], Any], then: Callable[[Any], None]) -> None:
        def done(result: asyncio.Future[Any]) -> None:
            if (error := result.exception()) is None:
                then(result.result())
                self.service.advance()
            elif not self.service.outcome.done():
                self.service.outcome.set_exception(error)

        asyncio.get_running_loop().run_in_executor(self, job).add_done_callback(done)
