"""Who is connected, and who is worth waiting for."""

from collections import Counter
from collections.abc import Iterable


class Attendance:
    """A client that misses a deadline is not waited for until it has shown life and sat out.

    Each miss quadruples the number of stages that it sits out, so even a client that is always
    late costs only a few deadlines in a run. Its updates still count when they are in time.
    """

    def __init__(self) -> None:
        self.connected: set[str] = set()
        self._ever_connected: set[str] = set()
        self._misses: Counter[str] = Counter()
        self._benched_until: dict[str, int] = {}
        self.silent: set[str] = set()  # not heard from since a deadline that they missed

    def arrived(self, name: str) -> bool:
        """Whether this is the client's first connection."""
        self.connected.add(name)
        first = name not in self._ever_connected
        self._ever_connected.add(name)
        return first

    def heard(self, name: str) -> None:
        self.silent.discard(name)

    def missed(self, names: Iterable[str], stage: int) -> None:
        for name in names:
            self._misses[name] += 1
            self._benched_until[name] = stage + 4 ** self._misses[name] // 2
            self.silent.add(name)

    def is_awaited(self, name: str, stage: int) -> bool:
        return name not in self.silent and self._benched_until.get(name, 0) <= stage

    def awaited(self, names: Iterable[str], stage: int) -> set[str]:
        return {name for name in names if self.is_awaited(name, stage)}
