"""Turns a service of docker-compose.yml into a fleetlqr command, and becomes that command."""

import os
import signal
import sys

from fleetlqr_cli.compose import guests
from fleetlqr_cli.output.terminal import errors_as_statuses, start_logging


def _command(role: str, *arguments: str) -> list[str]:
    if role == "server":
        # Only the server needs NumPy this early, and a dozen containers start at once.
        from fleetlqr_cli.compose.host import server

        return server()
    return guests.attacker() if role == "attacker" else guests.client(*arguments)


if __name__ == "__main__":
    # A container's first process ignores every signal for which it has no handler.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("interrupted"))
    start_logging()
    with errors_as_statuses():
        os.execvp("fleetlqr", ["fleetlqr", *_command(*sys.argv[1:])])
