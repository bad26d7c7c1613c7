"""What a process needs of its system: few threads, and an open file for each connection."""

from contextlib import suppress

from fleetlqr.errors import InputError

# Many small processes must not each start a full set of BLAS threads.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Kept back for gRPC itself, the journal, the results and imports.
_RESERVED = 48
_WANTED = 65_536


def connections_allowed(needed: int) -> int | None:
    """Raises the limit as far as it may. None where there is no such limit, as on Windows."""
    try:
        import resource
    except ImportError:
        return None
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return None
    most = _WANTED if hard == resource.RLIM_INFINITY else min(hard, _WANTED)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))
        soft = max(soft, most)
    if soft < needed + _RESERVED:
        raise InputError(
            f"this process may open {soft} files, and needs {needed + _RESERVED} file descriptors "
            f"for {needed} connections; raise the limit, with `ulimit -n` or LimitNOFILE"
        )
    return soft - _RESERVED
