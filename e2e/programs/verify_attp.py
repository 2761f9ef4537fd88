"""Verifies what Remit signs for ATTP, from docs/trust.md and docs/payments.md alone and sharing no code with Remit.

verify_attp.py passport AUTHORITY.json < PASSPORT
verify_attp.py request AUTHORITY.json [ROOTS.pem] < {"method": ..., "path": ..., "headers": {...}, "body": ...}
verify_attp.py receipt AUTHORITY.json < RECEIPT

AUTHORITY.json is /.well-known/attp-trust. With ROOTS.pem, the request's SVID must chain to one of them.
Prints what it has verified, or exits 1 with the reason.
"""

import base64
import hashlib
import json
import sys
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_public_key

Document = dict[str, Any]


def canonical(value: Document) -> bytes:
    """RFC 8785, for documents with ASCII names and whole numbers."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()


def require(holds: bool, fault: str) -> None:
    if not holds:
        sys.exit(fault)


def check_signature(key: ec.EllipticCurvePublicKey, signed: Document, signature: str, what: str) -> None:
    raw = base64.b64decode(signature)
    require(len(raw) == 64, f"the signature of {what} is not 64 bytes")
    der = encode_dss_signature(int.from_bytes(raw[:32]), int.from_bytes(raw[32:]))
    try:
        key.verify(der, canonical(signed), ec.ECDSA(SHA256()))
    except InvalidSignature:
        sys.exit(f"the signature of {what} is invalid")


def check_seal(key: ec.EllipticCurvePublicKey, sealed: Document, what: str) -> None:
    signed = {name: value for name, value in sealed.items() if name != "signature"}
    check_signature(key, signed, sealed["signature"], what)


def from_jwk(key: Document) -> ec.EllipticCurvePublicKey:
    x, y = (int.from_bytes(base64.urlsafe_b64decode(key[name] + "=")) for name in "xy")
    return ec.EllipticCurvePublicNumbers(x, y, ec.SECP256R1()).public_key()


def from_spki(text: str) -> ec.EllipticCurvePublicKey:
    key = load_der_public_key(base64.b64decode(text))
    if not isinstance(key, ec.EllipticCurvePublicKey) or key.curve.name != "secp256r1":
        sys.exit("the key is not P-256")
    return key


def authority_key(authority: Document, sealed: Document) -> ec.EllipticCurvePublicKey:
    for key in authority["keys"]:
        if key["kid"] == sealed["keyId"]:
            return from_jwk(key)
    sys.exit("the Trust Authority has no such key")


def agent_key(authority: Document, passport: Document) -> ec.EllipticCurvePublicKey:
    """The key that a passport vouches for, whether or not it is current."""
    check_seal(authority_key(authority, passport), passport, "the passport")
    require((passport["issuer"], passport["protocolVersion"]) == (authority["issuer"], "1.0"), "another issuer")
    der = base64.b64decode(passport["publicKey"])
    require(hashlib.sha256(der).hexdigest() == passport["publicKeyHash"], "publicKeyHash is another key's")
    return from_spki(passport["publicKey"])


def check_passport(authority: Document, passport: Document) -> Document:
    agent_key(authority, passport)
    issued, expires = (datetime.fromisoformat(passport[name]) for name in ("issuedAt", "expiresAt"))
    require(datetime.now(UTC) < expires <= issued + timedelta(days=365), "the passport is not current")
    return passport


def check_svid(header: str, roots: bytes, agent_id: str, key: ec.EllipticCurvePublicKey) -> None:
    chain = [x509.load_der_x509_certificate(base64.b64decode(part)) for part in header.split(",")]
    names = chain[0].extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    require(names.get_values_for_type(x509.UniformResourceIdentifier) == [agent_id], "the SVID is another agent's")
    require(chain[0].public_key() == key, "the SVID is for another key")
    require(datetime.now(UTC) < chain[0].not_valid_after_utc, "the SVID has expired")
    for root in x509.load_pem_x509_certificates(roots):
        try:
            for certificate, issuer in pairwise([*chain, root]):
                certificate.verify_directly_issued_by(issuer)
        except (InvalidSignature, ValueError):
            continue
        return
    sys.exit("the SVID chains to none of the roots")


def check_request(authority: Document, request: Document, roots: str | None = None) -> Document:
    """A server must also remember each nonce for ten minutes, and refuse it a second time."""
    said = {name.lower().removeprefix("x-attp-"): value for name, value in request["headers"].items()}
    passport = check_passport(authority, json.loads(base64.b64decode(said["passport"])))
    claimed = (said["agent-id"], int(said["trust-level"]))
    require(claimed == (passport["agentId"], passport["trustLevel"]), "the headers claim more than the passport")
    statement = {
        "method": request["method"],
        "path": request["path"],
        "bodyHash": hashlib.sha256(request["body"].encode()).hexdigest(),
        "nonce": said["nonce"],
        "timestamp": int(said["timestamp"]),
    }
    key = agent_key(authority, passport)
    check_signature(key, statement, said["signature"], "the request")
    require(abs(datetime.now(UTC).timestamp() - statement["timestamp"] / 1000) <= 300, "ATTP-TIMESTAMP-EXPIRED")
    if roots:
        check_svid(said["svid"], Path(roots).read_bytes(), passport["agentId"], key)
    return passport


def check_receipt(authority: Document, receipt: Document) -> Document:
    signer, envelope, link = from_spki(receipt["authorityKey"]), receipt["envelope"], receipt["chain"]
    require(signer in map(from_jwk, authority["keys"]), "the Trust Authority has no such key")
    check_seal(signer, receipt, "the receipt")
    check_seal(from_spki(receipt["agentKey"]), envelope, "the envelope")
    previous = bytes.fromhex(link["previousHash"])
    require(hashlib.sha256(previous + canonical(envelope)).hexdigest() == link["hash"], "the link is another's")
    require((link["position"] == 1) == (previous == hashlib.sha256(b"ATTP-GENESIS").digest()), "a wrong genesis")
    return receipt


CHECKS: dict[str, Callable[..., Document]] = {
    "passport": check_passport,
    "request": check_request,
    "receipt": check_receipt,
}

if __name__ == "__main__":
    kind, authority_file, *more = sys.argv[1:]
    print(json.dumps(CHECKS[kind](json.loads(Path(authority_file).read_text()), json.load(sys.stdin), *more)))
