"""Reading a folder of certificates. gRPC reports a bad file only as a failed connection."""

import logging
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fleetlqr.errors import InputError
from fleetlqr.protocol import limits
from fleetlqr.protocol.messages import is_valid_name

log = logging.getLogger("fleetlqr")

AUTHORITY = "ca"
SERVER = "server"
_OBSERVER = "fleetlqr observer"
_DAY, _NOTICE_DAYS = 86_400, 60
_PARTS = NameOID.COMMON_NAME, NameOID.GENERATION_QUALIFIER, NameOID.ORGANIZATIONAL_UNIT_NAME


class Pems(NamedTuple):
    authority: bytes
    key: bytes
    certificate: bytes


class Holder(NamedTuple):
    """Whom a client's certificate names."""

    name: str
    generation: int = 0  # how often the name had been revoked when it was issued
    observer: bool = False  # whether it may only ask for the status

    @staticmethod
    def of(certificate: x509.Certificate) -> "Holder":
        name, generation, unit = (
            "".join(str(part.value) for part in certificate.subject.get_attributes_for_oid(oid))
            for oid in _PARTS
        )
        return Holder(name, int(generation) if generation.isdecimal() else 0, unit == _OBSERVER)

    @property
    def subject(self) -> x509.Name:
        texts = self.name, str(self.generation or ""), _OBSERVER * self.observer
        return x509.Name(
            [x509.NameAttribute(o, t) for o, t in zip(_PARTS, texts, strict=True) if t]
        )


class Identity:
    """The files of the server or of one client, which may be renewed while they are in use."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self._name = folder, name
        self._complaint = ""
        self._warned: int | None = None  # the days that were left at the last warning
        self._take(read_identity(folder, name))
        self.refresh()

    @property
    def expiring(self) -> bool:
        return min(self._expiries.values()) - time.time() < _NOTICE_DAYS * _DAY

    def refresh(self) -> dict[str, float]:
        """Take new files once they fit together, and tell when each certificate expires."""
        try:
            if _read_pems(self.folder, self._name) != self.pems:
                self._take(read_identity(self.folder, self._name))
                log.info("took the new certificates in %s", self.folder)
            self._complaint = ""
        except InputError as error:
            if str(error) != self._complaint:
                log.warning("%s; the last good files still hold", error)
            self._complaint = str(error)
        name, end = min(self._expiries.items(), key=lambda pair: pair[1])
        if self.expiring and (days := int((end - time.time()) // _DAY)) != self._warned:
            when = f"expires in {days} days" if days >= 0 else "has expired"
            path, self._warned = self.folder / f"{name}.crt", days
            log.warning("%s %s; renew it with `fleetlqr certs DIR --renew`", path, when)
        return self._expiries

    def _take(self, pems: Pems) -> None:
        own, *chain = x509.load_pem_x509_certificates(pems.certificate)
        issuers = x509.load_pem_x509_certificates(pems.authority)
        issuers = [one for one in issuers if is_issued_by([own, *chain][-1], [one])]
        self.pems, self._expiries = (
            pems,
            {
                AUTHORITY: max(one.not_valid_after_utc for one in issuers).timestamp(),
                self._name: min(one.not_valid_after_utc for one in (own, *chain)).timestamp(),
            },
        )


def check_client_name(name: str) -> None:
    """A certificate's name is also that of its files."""
    if name.casefold() in (AUTHORITY, SERVER):
        raise InputError(f"the name {name!r} is reserved; choose another for a client")
    path_like = name.startswith(".") or "/" in name or "\\" in name
    if path_like or not is_valid_name(name) or len(name.encode()) > limits.NAME_LENGTH:
        raise InputError(
            f"a certificate's name is printable text of 1 to {limits.NAME_LENGTH} bytes, with no "
            f"slash, no leading dot and no space at either end; found {name!r}"
        )


def role_of(name: str) -> x509.ObjectIdentifier:
    return ExtendedKeyUsageOID.SERVER_AUTH if name == SERVER else ExtendedKeyUsageOID.CLIENT_AUTH


def read_identity(folder: Path, name: str) -> Pems:
    """What the server or a client needs for TLS, once it is sure that a peer would accept it."""
    pems, ours, path = _read_pems(folder, name), folder / f"{AUTHORITY}.crt", folder / f"{name}.crt"
    authorities, chain = read_chain(folder, AUTHORITY), read_chain(folder, name)
    certificate = chain[0]
    read_key(folder, name, [certificate])
    if not is_issued_by(chain[-1], authorities):
        raise InputError(f"{path} is from another authority than {ours}")
    check_dates(path, certificate)
    if len(authorities) == 1:
        check_dates(ours, authorities[0])
    holders = [part.value for part in certificate.subject if part.oid == NameOID.COMMON_NAME]
    if name != SERVER and holders != [name]:
        found = " and ".join(map(repr, holders)) or "nobody"
        raise InputError(f"{path} names {found}, not {name!r}; one certificate is one identity")
    for usage in (extension.value for extension in certificate.extensions):
        if isinstance(usage, x509.ExtendedKeyUsage) and role_of(name) not in usage:
            raise InputError(f"{path} was not issued to a {SERVER if name == SERVER else 'client'}")
    if pems != _read_pems(folder, name):
        raise InputError(f"the files in {folder} changed while they were read; try again")
    return pems


def _read_pems(folder: Path, name: str) -> Pems:
    authority, certificate = (_read(folder / f"{stem}.crt") for stem in (AUTHORITY, name))
    return Pems(authority, _read(folder / f"{name}.key"), certificate)


def read_chain(folder: Path, name: str) -> list[x509.Certificate]:
    path = folder / f"{name}.crt"
    data = _read(path)
    try:
        return x509.load_pem_x509_certificates(data)
    except (ValueError, x509.InvalidVersion):
        raise InputError(f"{path} is not a certificate in PEM form") from None


def read_key(
    folder: Path, name: str, certificates: Sequence[x509.Certificate]
) -> tuple[PrivateKeyTypes, x509.Certificate]:
    """The key, and the one of these certificates that it belongs to."""
    path = folder / f"{name}.key"
    data = _read(path)
    try:
        key = load_pem_private_key(data, password=None)
        matches = [one for one in certificates if one.public_key() == key.public_key()]
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{path} is not a key in PEM form without a password") from None
    if not matches:
        raise InputError(f"{path} is not the key of {name}.crt")
    return key, matches[0]


def is_issued_by(certificate: x509.Certificate, authorities: Sequence[x509.Certificate]) -> bool:
    for authority in authorities:
        try:
            certificate.verify_directly_issued_by(authority)
        except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
            continue
        return True
    return False


def check_dates(path: Path, certificate: x509.Certificate) -> None:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start <= (now := datetime.now(UTC)) <= end:
        raise InputError(
            f"{path} is valid from {start:%Y-%m-%d} to {end:%Y-%m-%d}, and this machine's "
            f"clock says {now:%Y-%m-%d}; set the clock"
            + ", or renew it with `fleetlqr certs DIR --renew`"
            * (now > end)
        )


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        hint = " (see `fleetlqr certs`)" if isinstance(error, FileNotFoundError) else ""
        raise InputError(f"cannot read {path}: {error.strerror}{hint}") from None
