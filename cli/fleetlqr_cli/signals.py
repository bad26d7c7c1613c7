"""Jobs that Ctrl-C or SIGTERM may end in good order."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def run_until_signal(job: Coroutine[Any, Any, _Result]) -> _Result:
    """A signal cancels the job. One with no end of its own returns then; others are interrupted.

    A second signal interrupts any job.
    """

    async def guarded() -> _Result:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(job)

        def cancel(*_: object) -> None:
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            loop.call_soon_threadsafe(task.cancel)

        signal.signal(signal.SIGTERM, cancel)
        return await task

    # asyncio itself turns the first Ctrl-C into a cancellation.
    try:
        return asyncio.run(guarded())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
