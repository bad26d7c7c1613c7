"""The process of the live page. feeder.py is the other end of its standard input and output."""

import asyncio
import json
import os
import pickle
import sys
import time
from contextlib import suppress
from typing import Any

from fleetlqr.errors import InputError
from fleetlqr.process import connections_allowed
from fleetlqr_lab.web.board import Board
from fleetlqr_lab.web.routes import Routes
from fleetlqr_lab.web.site import Site

# A snapshot is asked for this often at most, and with a rest of this multiple of what it cost here.
# It costs the server less, so that bounds the server's share whatever the size of the fleet.
_SECONDS, _REST = 1.0, 10
_NICENESS = 10


def _receive() -> Any:
    """None once the server has gone."""
    try:
        return pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        return None


def _say(line: str = "") -> None:
    with suppress(OSError):
        os.write(sys.stdout.fileno(), f"{line}\n".encode())


async def _follow(board: Board) -> None:
    def ask() -> None:
        board.asked = time.monotonic()
        _say()

    def receive() -> tuple[Any, float]:
        start = time.thread_time()
        return _receive(), time.thread_time() - start

    ask()
    before = 0.0
    while True:
        snapshot, spent = await asyncio.to_thread(receive)
        if snapshot is None:
            return
        start = time.thread_time()
        board.take(snapshot)
        spent += time.thread_time() - start
        # One dear snapshot alone, as with an import or a whole new fleet, says little of the next.
        asyncio.get_running_loop().call_later(max(_SECONDS, _REST * min(spent, before)), ask)
        before = spent


async def _serve(site: Site) -> None:
    routes = Routes(site, board := Board())
    try:
        _say(json.dumps({"address": str(await routes.listen())}))
    except InputError as error:
        _say(json.dumps({"error": str(error)}))
        return
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    try:
        await _follow(board)
        await routes.linger()
    finally:
        await routes.close()


if __name__ == "__main__" and (given := _receive()) is not None:
    connections_allowed(1)
    asyncio.run(_serve(given))
