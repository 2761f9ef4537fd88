"""Verifies Remit's exports from docs/audit.md and docs/evidence.md alone, sharing no code with Remit.

verify_evidence.py audit|evidence KEY.pem < EXPORT
"""

import base64
import hashlib
import json
import sys
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def canonical(value: Any) -> bytes:
    """RFC 8785, for as much of JSON as Remit signs."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()


def unpadded(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")


def check_audit(key: Ed25519PublicKey, lines: list[bytes]) -> None:
    head: dict[str, Any] = {"records": 0, "hash": None}
    closed, seal = 0, {}
    for line in lines:
        item = json.loads(line)
        if "seal" not in item:
            assert (item["seq"], item["prevHash"]) == (head["records"], head["hash"]), "broken link"
            head = {"records": item["seq"] + 1, "hash": sha256(line).hex()}
            continue
        seal, before = item["seal"], seal
        key.verify(unpadded(item["signature"]), b"remit.dev/audit-seal/v1\n" + canonical(seal))
        assert seal["chain"] == closed + 1 and seal["exportId"] == (before or seal)["exportId"], "missing chain"
        if seal["state"] == "Expired":
            head = seal["head"]
        else:
            assert seal["head"] == head, "altered end"
            head, closed = {"records": 0, "hash": None}, closed + 1
    assert closed == seal["chains"] and head["records"] == 0, "cut off"


def root_of(leaf: bytes, index: int, size: int, proof: list[bytes]) -> bytes:
    """RFC 6962. The last hash of a proof is the other half of the whole tree."""
    if size == 1:
        assert index == 0 and not proof
        return leaf
    left = 1 << ((size - 1).bit_length() - 1)
    if index < left:
        return sha256(b"\1" + root_of(leaf, index, left, proof[:-1]) + proof[-1])
    return sha256(b"\1" + proof[-1] + root_of(leaf, index - left, size - left, proof[:-1]))


def check_record(key: Ed25519PublicKey, record: dict[str, Any], passports: set[bytes] | None) -> None:
    key.verify(unpadded(record.pop("signature")["value"]), canonical(record))
    events = record.pop("events")
    for before, event in zip([record, *events], events):
        assert unpadded(event["prev_hash"]) == sha256(canonical(before)), "broken event chain"
    assert passports is None or unpadded(record["subject"]["passport_digest"]) in passports, "unknown passport"


def check_evidence(key: Ed25519PublicKey, lines: list[bytes]) -> None:
    first = json.loads(lines[0])
    contents, passports = first["statement"], set()
    key.verify(unpadded(first["signature"]), b"remit.dev/evidence-export/v1\n" + canonical(contents))
    selection, checkpoint = contents["selection"], contents["checkpoint"]
    number = "agentIndex" if "agent" in selection else "namespaceIndex" if "namespace" in selection else "index"
    assert len(lines) - 1 == contents["entries"], "wrong number of entries"
    for due, line in enumerate(lines[1:], contents["first"]):
        raw = line[len(b'{"entry":') : line.rindex(b',"proof":')]
        entry, proof = json.loads(raw), [bytes.fromhex(part) for part in json.loads(line)["proof"]]
        assert root_of(sha256(b"\0" + raw), entry["index"], checkpoint["size"], proof).hex() == checkpoint["root"]
        assert entry[number] == due and all(entry[f] == selection[f] for f in ("namespace", "agent") if f in selection)
        event = entry["event"]
        if "passport" in event:
            passports.add(sha256(canonical(event["passport"])))
            signature = event["passport"]["security"]["attestation"].pop("signature")
            key.verify(unpadded(signature["value"]), canonical(event["passport"]))
        if "record" in event:
            # An export that starts late may lack the passport of a session that began before it.
            check_record(key, event["record"], None if contents["first"] else passports)


kind, pem = sys.argv[1:]
trusted = load_pem_public_key(Path(pem).read_bytes())
assert isinstance(trusted, Ed25519PublicKey)
{"audit": check_audit, "evidence": check_evidence}[kind](trusted, sys.stdin.buffer.read().splitlines())
print("OK")
