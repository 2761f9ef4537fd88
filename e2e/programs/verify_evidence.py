"""Verifies Remit's exports from docs/audit.md and docs/evidence.md alone, sharing no code with Remit.

verify_evidence.py audit|evidence KEYS.pem < EXPORT
"""

import base64
import contextlib
import hashlib
import json
import re
import sys
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def canonical(value: Any) -> bytes:
    """RFC 8785, for as much of JSON as Remit signs."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()


def unpadded(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")


def check_signature(keys: list[bytes], signature: str, message: bytes) -> None:
    for key in keys:
        with contextlib.suppress(InvalidSignature):
            return Ed25519PublicKey.from_public_bytes(key).verify(unpadded(signature), message)
    raise InvalidSignature


def statement(keys: list[bytes], kind: str, line: bytes) -> Any:
    signed = json.loads(line)
    check_signature(keys, signed["signature"], f"remit.dev/{kind}/v1\n".encode() + canonical(signed["statement"]))
    return signed["statement"]


def check_audit(keys: list[bytes], lines: list[bytes]) -> None:
    contents, closed = statement(keys, "audit-export", lines[0]), 0
    head: dict[str, Any] = {"records": 0, "hash": None}
    for line in lines[1:]:
        item = json.loads(line)
        if "eventId" in item:
            assert (item["seq"], item["prevHash"]) == (head["records"], head["hash"]), "broken link"
            head = {"records": item["seq"] + 1, "hash": sha256(line).hex()}
            continue
        seal = statement(keys, "audit-seal", line)
        assert (seal["chain"], seal["exportId"]) == (closed + 1, contents["exportId"]), "missing chain"
        if seal["state"] == "Expired":
            assert head["records"] == 0, "records before the start of a chain"
            head = seal["head"]
        else:
            assert seal["head"] == head, "altered end"
            head, closed = {"records": 0, "hash": None}, closed + 1
    assert closed == contents["chains"] and head["records"] == 0, "cut off"


def root_of(leaf: bytes, index: int, size: int, proof: list[bytes]) -> bytes:
    """RFC 6962. The last hash of a proof is the other half of the whole tree."""
    if size == 1:
        assert index == 0 and not proof
        return leaf
    left = 1 << ((size - 1).bit_length() - 1)
    if index < left:
        return sha256(b"\1" + root_of(leaf, index, left, proof[:-1]) + proof[-1])
    return sha256(b"\1" + proof[-1] + root_of(leaf, index - left, size - left, proof[:-1]))


def check_record(keys: list[bytes], record: dict[str, Any]) -> None:
    check_signature(keys, record.pop("signature")["value"], canonical(record))
    events = record.pop("events")
    for before, event in zip([record, *events], events):
        assert unpadded(event["prev_hash"]) == sha256(canonical(before)), "broken event chain"


def numbers(run: dict[str, int]) -> range:
    return range(run["first"], run["first"] + run["count"])


def check_evidence(trusted: list[bytes], lines: list[bytes]) -> None:
    contents, passports = statement(trusted, "evidence-export", lines[0]), set()
    keys, checkpoint = [unpadded(key) for key in contents["keys"]], contents["checkpoint"]
    whose = {name: value for name, value in contents["selection"].items() if name in ("namespace", "agent")}
    number = "agentIndex" if "agent" in whose else "namespaceIndex" if whose else "index"
    gaps = [{"namespace": "*", "namespaceIndex": n} for n in numbers(contents["gaps"])]
    for due, line in zip(
        [*gaps, *({**whose, number: n} for n in numbers(contents["entries"]))], lines[1:], strict=True
    ):
        raw = line[len(b'{"entry":') : line.rindex(b',"proof":')]
        entry, proof = json.loads(raw), [bytes.fromhex(part) for part in json.loads(line)["proof"]]
        assert root_of(sha256(b"\0" + raw), entry["index"], checkpoint["size"], proof).hex() == checkpoint["root"]
        assert due.items() <= entry.items(), "missing or moved"
        event = entry["event"]
        owner = (entry["namespace"], entry.get("agent"), event.get("revision"))
        if event["kind"] == "Revision":
            passports.add((owner, sha256(canonical(event["passport"]))))
            signature = event["passport"]["security"]["attestation"].pop("signature")
            check_signature(keys, signature["value"], canonical(event["passport"]))
        if event["kind"] == "Session" and "record" in event:
            check_record(keys, event["record"])
            is_bound = (owner, unpadded(event["record"]["subject"]["passport_digest"])) in passports
            # An export that starts late may lack the passport of a session that began before it.
            assert is_bound or contents["entries"]["first"] > 0, "unknown passport"


kind, pem = sys.argv[1:]
# The key is the end of an Ed25519 SubjectPublicKeyInfo (RFC 8410).
given = [base64.b64decode(body)[-32:] for body in re.findall("BEGIN PUBLIC KEY-+([^-]+)", Path(pem).read_text())]
{"audit": check_audit, "evidence": check_evidence}[kind](given, sys.stdin.buffer.read().splitlines())
print("OK")
