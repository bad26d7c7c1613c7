"""Obeying a file that the operator may change while the server runs."""

import asyncio
import logging
from collections.abc import Callable
from typing import NoReturn, TypeVar

from fleetlqr.errors import InputError

log = logging.getLogger("fleetlqr")

_Content = TypeVar("_Content")
_SECONDS = 0.5


async def watch(read: Callable[[], _Content], obey: Callable[[_Content], None]) -> NoReturn:
    known, complaint = None, ""
    while True:
        await asyncio.sleep(_SECONDS)
        try:
            if (content := read()) != known:
                obey(known := content)
            complaint = ""
        except InputError as error:
            if str(error) != complaint:
                log.warning("%s; the last list still holds", complaint := str(error))
