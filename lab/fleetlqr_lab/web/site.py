"""Where the live page is served, and by which names it may be asked for."""

import ipaddress
import socket
from dataclasses import dataclass
from importlib.util import find_spec
from urllib.parse import urlsplit

from fleetlqr.errors import InputError
from fleetlqr.tls.transport import Address


@dataclass(frozen=True)
class Site:
    address: Address
    title: str
    url: str | None = None  # by which viewers reach it, through a proxy or a published port

    @staticmethod
    def checked(address: str, title: str, url: str | None, *, insecure: bool) -> "Site":
        site = Site(Address.parse(address), title, url)
        if not (insecure or site.address.is_loopback):
            raise InputError(
                f"--web {address} is not a loopback address, and the page shows every plant's "
                "model to whoever reaches it, with no TLS or password; pass --insecure to allow it"
            )
        if url is not None and not (url.startswith(("http://", "https://")) and _host_of(url)):
            raise InputError(f"--web-url is a URL, such as http://hub.example:8751/; found {url!r}")
        for library in ("aiohttp", "prometheus_client"):
            if find_spec(library) is None:
                raise InputError(
                    f"--web needs {library}, which is not installed; install fleetlqr with its "
                    "`web` extra (in a checkout: pip install '.[web]')"
                )
        return site

    def answers_to(self, header: str) -> bool:
        """Another site can point its own name at this address, and then read it as its own page.

        The port plays no part in that, and a tunnel changes it.
        """
        host = _host_of(f"//{header}")
        if host is None:
            return False
        names = [self.address.host.lower(), _host_of(self.url or "")]
        if Address(host, 0).is_loopback or host in names:
            return True
        own = socket.gethostname().lower()
        return not self.address.is_loopback and (host == own or _is_number(host))


def _host_of(url: str) -> str | None:
    try:
        parts = urlsplit(url)
        return parts.hostname if parts.username is None and parts.port != 0 else None
    except ValueError:
        return None


def _is_number(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
