"""Running independent jobs on local processes or on a Dask cluster.

Jobs travel as cloudpickle, so lambdas, closures and the functions of a script or a notebook work.
Local workers are fresh interpreters that, unlike those of multiprocessing, never import the
caller's main module: a script needs no `if __name__ == "__main__"`.
"""

import logging
import os
import pickle
import secrets
import subprocess
import sys
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Connection, Listener, wait
from numbers import Integral
from typing import Any, TypeVar

import cloudpickle

from fleetlqr.errors import InputError, RunError
from fleetlqr.process import ONE_THREAD

Job = TypeVar("Job")
Result = TypeVar("Result")
_Replies = Generator[tuple[int, bytes], None, None]

CONNECT_SECONDS = 10.0
# Otherwise glibc gives each large array back to the system, and a tenth of a job is page faults.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
# It calls back before it imports anything that could fail, so the parent never waits in vain.
_WORKER = (
    "import sys; from multiprocessing.connection import Client; "
    "parent = Client(sys.argv[1], authkey=sys.stdin.buffer.read()); sys.path[:] = sys.argv[2:]; "
    f"from {__name__} import _serve; _serve(parent)"
)

log = logging.getLogger("fleetlqr")


def run_jobs(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Generator[tuple[int, Result | Exception], None, None]:
    """Yield (index, function(job)) as jobs finish, or (index, exception) for one that failed.

    They run on `workers` local processes, by default one per core, or else on the Dask cluster
    at `scheduler`. Closing the generator abandons the jobs that are left.
    """
    if workers is not None and scheduler is not None:
        raise InputError("give workers or a scheduler, not both: a cluster has its own workers")
    if workers is not None and (not isinstance(workers, Integral) or int(workers) < 1):
        raise InputError(f"workers must be a whole number, at least 1, found {workers!r}")
    try:
        requests = [cloudpickle.dumps((function, job)) for job in jobs]
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"cannot send a job to another process: {error}") from None
    if not requests:
        return
    if scheduler is None:
        replies = _on_processes(requests, workers or _cores())
    else:
        replies = _on_dask(requests, scheduler)
    with closing(replies):
        for index, reply in replies:
            yield index, pickle.loads(reply)


def _reply(request: bytes) -> bytes:
    """Do one job, in a worker of either kind."""
    try:
        function, job = pickle.loads(request)
        return bytes(cloudpickle.dumps(function(job)))
    except Exception as error:
        return _failure(error)


def _failure(error: Exception) -> bytes:
    """The exception with its traceback as a note, or a stand-in if it cannot make the trip."""
    try:
        portable = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        portable = RunError(f"{type(error).__name__}: {error}")
    portable.add_note("".join(traceback.format_tb(error.__traceback__)).rstrip())
    return bytes(cloudpickle.dumps(portable))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _serve(parent: Connection) -> None:
    """A local worker's life. It ends when its parent has gone."""
    with parent, suppress(EOFError, ConnectionError):
        while True:
            parent.send_bytes(_reply(parent.recv_bytes()))


def _start_worker() -> tuple[Connection, subprocess.Popen[bytes]]:
    """Over a Unix socket or a named pipe, since not every system can hand down a descriptor."""
    key = secrets.token_bytes(32)
    with Listener(authkey=key) as listener:
        process = subprocess.Popen(
            [sys.executable, "-uP", "-c", _WORKER, str(listener.address), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            env=_KEEP_MEMORY | os.environ | ONE_THREAD,
            # Ctrl-C goes to the parent alone, which then ends its workers.
            start_new_session=True,
        )
        assert process.stdin is not None
        with process.stdin as pipe:
            pipe.write(key)
        return listener.accept(), process


def _on_processes(requests: list[bytes], workers: int) -> _Replies:
    """A worker holds one job at a time, so its death costs that job and no other."""
    waiting = deque(range(len(requests)))
    processes: dict[Any, subprocess.Popen[bytes]] = {}
    busy: dict[Any, int] = {}
    try:
        while waiting or busy:
            while len(processes) < min(workers, len(busy) + len(waiting)):
                processes.update([_start_worker()])
            for pipe in processes:
                if waiting and pipe not in busy:
                    busy[pipe] = waiting.popleft()
                    # A dead worker shows below, as the end of its pipe.
                    with suppress(ConnectionError):
                        pipe.send_bytes(requests[busy[pipe]])
            ready = wait(list(busy))
            for pipe in [pipe for pipe in busy if pipe in ready]:
                try:
                    reply = pipe.recv_bytes()
                except (EOFError, OSError):
                    status = _stop_worker(pipe, processes.pop(pipe))
                    cause = f"signal {-status}" if status < 0 else f"exit status {status}"
                    reply = _failure(RunError(f"the worker process died ({cause})"))
                yield busy.pop(pipe), reply
    finally:
        for pipe, process in processes.items():
            _stop_worker(pipe, process, patience=0)


def _stop_worker(pipe: Connection, process: subprocess.Popen[bytes], patience: float = 5) -> int:
    pipe.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(patience)
    process.kill()
    return process.wait()


def _on_dask(requests: list[bytes], address: str) -> _Replies:
    with ExitStack() as stack, _connect(address, stack) as client:
        if not client.nthreads():
            log.warning("the Dask scheduler at %s has no workers; waiting for one", address)
        yield from _dask_replies(client, dict(enumerate(requests)), address)


def _dask_replies(client: Any, requests: dict[int, bytes], address: str) -> _Replies:
    """The scheduler blames a worker's death on all jobs that it held. Those get a turn alone."""
    from distributed import KilledWorker, as_completed

    futures = client.map(_reply, list(requests.values()), pure=False)
    indices = {future.key: index for index, future in zip(requests, futures, strict=True)}
    blamed = set(requests)
    for future in as_completed(futures, loop=client.loop):  # type: ignore[no-untyped-call]
        try:
            reply = future.result()
        except Exception as error:
            if client.status != "running":
                raise RunError(f"lost the Dask scheduler at {address}") from None
            if isinstance(error, KilledWorker) and len(requests) > 1:
                continue
            reply = _failure(error)
        # A result left on the cluster would be computed again if its worker died.
        future.release()
        blamed.remove(indices[future.key])
        yield indices[future.key], reply
    for index in sorted(blamed):
        yield from _dask_replies(client, {index: requests[index]}, address)


def _connect(address: str, stack: ExitStack) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'fleetlqr[dask]'") from None
    # Dask logs tracebacks of a lost scheduler, which is reported in one line here.
    for logger in map(logging.getLogger, ("distributed", "distributed.client")):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
    if not address.rpartition(":")[2].isdecimal():
        raise InputError(f"the scheduler's address must be HOST:PORT, found {address!r}")
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (ValueError, OverflowError) as error:
        raise InputError(f"bad scheduler address {address!r}: {error}") from None
    except OSError:
        raise RunError(
            f"no Dask scheduler answered at {address} within {CONNECT_SECONDS:g} s"
        ) from None
