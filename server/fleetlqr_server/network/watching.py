"""Obeying a file that the operator may change while the server runs."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from fleetlqr.errors import InputError

log = logging.getLogger("fleetlqr")

_Content = TypeVar("_Content")
_SECONDS = 0.5


@contextmanager
def watching(
    read: Callable[[], _Content], obey: Callable[[_Content], None], outcome: asyncio.Future[None]
) -> Iterator[None]:
    """It is obeyed at once, and then whenever it changes. A later fault becomes the server's
    `outcome`, since that must not go on without obeying."""
    obey(first := read())

    async def watch() -> None:
        known, complaint = first, ""
        while not outcome.done():
            await asyncio.sleep(_SECONDS)
            try:
                if (content := read()) != known:
                    obey(known := content)
                complaint = ""
            except InputError as error:
                if str(error) != complaint:
                    log.warning("%s; the last list still holds", complaint := str(error))
            except Exception as error:
                if not outcome.done():
                    outcome.set_exception(error)

    task = asyncio.create_task(watch())
    try:
        yield
    finally:
        task.cancel()
