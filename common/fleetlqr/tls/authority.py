"""Issuing and renewing a fleet's authority and certificates."""

import ipaddress
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fleetlqr.errors import InputError, RunError
from fleetlqr.protocol import limits
from fleetlqr.storage.atomic import write_atomically
from fleetlqr.storage.locking import locked
from fleetlqr.tls import credentials
from fleetlqr.tls.credentials import AUTHORITY, SERVER, Holder
from fleetlqr.tls.revocations import read_revocations

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_LIFETIME = timedelta(days=3650)
# A device whose clock is behind must accept a certificate that was issued a moment ago.
_CLOCK_SKEW = timedelta(days=1)
_HOST_NAME = re.compile(r"(?!-)[a-z0-9_-]{1,63}(\.(?!-)[a-z0-9_-]{1,63})*")


@dataclass(frozen=True)
class _Signed:
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate


def issue(
    folder: Path,
    clients: Sequence[str] = (),
    hosts: Sequence[str] = (),
    observers: Sequence[str] = (),
) -> list[str]:
    """Add what `folder` lacks of the authority, the server and the others; return those names.

    Everything is checked before the first file is written, and no file is ever replaced.
    """
    clients, addresses = checked_request(clients, hosts, observers)
    with locked(folder):
        present = {path.stem for path in folder.iterdir() if path.suffix in (".crt", ".key")}
        _check_case([*sorted(present), AUTHORITY, SERVER], clients)
        wanted = [AUTHORITY, SERVER, *clients]
        missing = [name for name in wanted if name not in present]
        revoked = read_revocations(folder)
        holders = {name: Holder(name, revoked.get(name, 0), name in observers) for name in wanted}
        if present:
            authority = _read_authority(folder)
            for name in wanted[1:]:
                if name in present:
                    _check_kept(
                        folder, holders[name], authority, addresses if name == SERVER else []
                    )
        else:
            authority = _new_authority()
        for name in missing:
            identity = (
                authority if name == AUTHORITY else _new_peer(holders[name], authority, addresses)
            )
            _write(folder, name, identity)
    return missing


def renew(folder: Path) -> list[str]:
    """Sign every certificate of this authority again, with new dates; return the names.

    Names and keys stay, so old and new files work together, and can be handed out in any order.
    """
    if not (folder / f"{AUTHORITY}.crt").exists():
        raise InputError(f"{folder} is not a folder of certificates: it has no {AUTHORITY}.crt")
    with locked(folder):
        authority = _read_authority(folder, dated=False)
        chains = {
            path.stem: credentials.read_chain(folder, path.stem) for path in folder.glob("*.crt")
        }
        names = []
        for name, old in sorted(chains.items()):
            if (new := [_renewed(one, authority) for one in old]) != old:
                pems = b"".join(one.public_bytes(serialization.Encoding.PEM) for one in new)
                write_atomically(folder / f"{name}.crt", pems, mode=0o644)
                names.append(name)
    return names


def _renewed(old: x509.Certificate, authority: _Signed) -> x509.Certificate:
    """Another authority's certificate stays as it is."""
    if not credentials.is_issued_by(old, [authority.certificate]):
        return old
    now = datetime.now(UTC)
    draft = x509.CertificateBuilder(
        old.issuer,
        old.subject,
        old.public_key(),
        x509.random_serial_number(),
        now - _CLOCK_SKEW,
        now + _LIFETIME,
        list(old.extensions),
    )
    return draft.sign(authority.key, hashes.SHA256())


def checked_request(
    clients: Sequence[str], hosts: Sequence[str], observers: Sequence[str]
) -> tuple[list[str], list[x509.GeneralName]]:
    """The names to issue and the server's addresses. Raises for any that no folder could take."""
    if both := set(clients) & set(observers):
        raise InputError(f"{min(both)!r} cannot be both a client and an observer")
    names = list(dict.fromkeys([*clients, *observers]))
    if len(names) > limits.CLIENTS:
        raise InputError(f"{len(names)} clients were asked for; the limit is {limits.CLIENTS}")
    for name in names:
        credentials.check_client_name(name)
    return names, list(dict.fromkeys(map(_address, (*_LOOPBACK, *hosts))))


def _address(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]").partition("%")[0]))
    except ValueError:
        name = host.lower()
    if len(name) > 253 or not _HOST_NAME.fullmatch(name) or name.replace(".", "").isdecimal():
        raise InputError(
            f"a host is an ASCII host name or an IP address, without a port; found {host!r}"
        )
    return x509.DNSName(name)


def _check_case(present: Sequence[str], clients: Sequence[str]) -> None:
    """Some file systems would keep such names in one file."""
    spellings = {name.casefold(): name for name in present}
    for name in clients:
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            raise InputError(f"{name!r} differs from {other!r} only in case; choose another name")


def _read_authority(folder: Path, *, dated: bool = True) -> _Signed:
    if not (folder / f"{AUTHORITY}.key").exists():
        raise InputError(
            f"{folder} holds certificates but not their authority's {AUTHORITY}.key; "
            "put it back, or start a new authority in another folder"
        )
    trusted = credentials.read_chain(folder, AUTHORITY)  # two, while one replaces the other
    key, certificate = credentials.read_key(folder, AUTHORITY, trusted)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(f"the authority in {folder} is not one that `fleetlqr certs` made")
    if dated:
        credentials.check_dates(folder / f"{AUTHORITY}.crt", certificate)
    return _Signed(key, certificate)


def _check_kept(
    folder: Path, holder: Holder, authority: _Signed, addresses: Sequence[x509.GeneralName]
) -> None:
    """Its key may have moved to the machine that uses it, so only the certificate is read."""
    name = holder.name
    path = folder / f"{name}.crt"
    remedy = f"remove {name}.crt and {name}.key to have them issued again"
    if not path.exists():
        raise InputError(f"{path} is missing; restore it, or remove {name}.key")
    certificate = credentials.read_chain(folder, name)[0]
    if not credentials.is_issued_by(certificate, [authority.certificate]):
        raise InputError(f"{path} is from another authority; {remedy}")
    if (kept := Holder.of(certificate)).observer != holder.observer:
        kind = "an observer's" if kept.observer else "a client's"
        raise InputError(f"{path} is {kind}; add --revoke {name} to have it replaced")
    if kept.generation < holder.generation:
        raise InputError(f"{path} has been revoked; {remedy}")
    covered = [
        address
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for address in extension.value
    ]
    if absent := [str(address.value) for address in addresses if address not in covered]:
        raise InputError(f"{path} is not valid for {', '.join(absent)}; {remedy}, with all hosts")


def _new_authority() -> _Signed:
    key = ec.generate_private_key(ec.SECP256R1())
    # Authorities of different fleets get different names, so that errors tell them apart.
    subject = Holder(f"fleetlqr authority {os.urandom(4).hex()}").subject
    draft = _draft(subject, key, datetime.now(UTC) + _LIFETIME, signs_certificates=True)
    return _Signed(key, draft.issuer_name(subject).sign(key, hashes.SHA256()))


def _new_peer(holder: Holder, authority: _Signed, addresses: Sequence[x509.GeneralName]) -> _Signed:
    name = holder.name
    key, issuer = ec.generate_private_key(ec.SECP256R1()), authority.certificate
    signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key())
    draft = (
        _draft(holder.subject, key, issuer.not_valid_after_utc, signs_certificates=False)
        .issuer_name(issuer.subject)
        .add_extension(signer, critical=False)
        .add_extension(x509.ExtendedKeyUsage([credentials.role_of(name)]), critical=False)
    )
    if name == SERVER:
        draft = draft.add_extension(x509.SubjectAlternativeName(addresses), critical=False)
    return _Signed(key, draft.sign(authority.key, hashes.SHA256()))


def _draft(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, end: datetime, *, signs_certificates: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        crl_sign=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(signs_certificates, 0 if signs_certificates else None)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - _CLOCK_SKEW)
        .not_valid_after(end)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _write(folder: Path, name: str, identity: _Signed) -> None:
    pem, key_path = serialization.Encoding.PEM, folder / f"{name}.key"
    key = identity.key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    write_atomically(key_path, key, mode=0o600)
    try:
        write_atomically(folder / f"{name}.crt", identity.certificate.public_bytes(pem), mode=0o644)
    except (RunError, KeyboardInterrupt):
        # A key without its certificate would stop the same command from carrying on.
        key_path.unlink()
        raise
