"""Another organisation's ATN origin and agent, on PyJWT. It shares no code with Remit, and signs with P-256 and ML-DSA.

atn_partner.py ADDRESS CERTIFICATE KEY AUTHORITY_ADDRESS AUTHORITY_CA
Prints the key to pin. Then answers each line of input, a JSON list of a command and its arguments, with one line.
"""

import hashlib
import json
import secrets
import socket
import ssl
import sys
import threading
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection, HTTPResponse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NoReturn

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA65PrivateKey, MLDSA65PublicKey
from jwt.algorithms import Algorithm, ECAlgorithm
from jwt.utils import base64url_decode, base64url_encode

Json = dict[str, Any]
address, certificate, tls_key, authority, authority_ca = sys.argv[1:]
REMIT = "remit-authority.remit-system.svc"
ORIGIN = "https://partner.atn.test"
KINDS = {"capability": "manifest", "delegation": "delegation", "provenance": "provenance"}
CAPABILITY = {
    "id": "data-read",
    "schema": {"url": "https://schemas.test/read.json", "digest": "sha256:" + "1" * 64},
    "actions": ["GET /tickets.py"],
    "resources": ["*"],
    "effects": "read_only",
    "external_calls": "forbidden",
    "sub_invocations": "forbidden",
    "persistence": "none",
}


class MlDsa(Algorithm):
    """PyJWT has no ML-DSA of its own, so this hands it to `cryptography`."""

    def prepare_key(self, key: Any) -> Any:
        return key

    def sign(self, msg: bytes, key: MLDSA65PrivateKey) -> bytes:
        return key.sign(msg)

    def verify(self, msg: bytes, key: MLDSA65PublicKey, sig: bytes) -> bool:
        key.verify(sig, msg)
        return True

    @staticmethod
    def to_jwk(key_obj: Any, as_dict: bool = False) -> NoReturn:
        raise NotImplementedError

    @staticmethod
    def from_jwk(jwk: Any) -> Any:
        return MLDSA65PublicKey.from_public_bytes(base64url_decode(jwk["pub"]))


jose = jwt.PyJWS()
jose.register_algorithm("ML-DSA-65", MlDsa())
root, own = ec.generate_private_key(ec.SECP256R1()), MLDSA65PrivateKey.generate()
OWN_JWK = {"kty": "AKP", "alg": "ML-DSA-65", "pub": base64url_encode(own.public_key().public_bytes_raw()).decode()}


def at(seconds: int = 0) -> str:
    return (datetime.now(UTC) + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%SZ")


def canonical(document: Any) -> bytes:
    return json.dumps(document, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()


def digest(data: bytes) -> str:
    return "sha256:" + hashlib.sha256(data).hexdigest()


def sign(document: Json, by_root: bool = False) -> str:
    key: Any = root if by_root else own
    return jose.encode(canonical(document), key, "ES256" if by_root else "ML-DSA-65")


def verify(jws: str | Json, jwk: Json) -> Json:
    compact = jws if isinstance(jws, str) else ".".join(jws[part] for part in ("protected", "payload", "signature"))
    payload = jose.decode(compact, jose.get_algorithm_by_name(jwk["alg"]).from_jwk(jwk), [jwk["alg"]])
    document: Json = json.loads(payload)
    assert canonical(document) == payload
    return document


def message(kind: str, **members: Any) -> bytes:
    return sign({"v": "ath1", "type": kind, "nonce": secrets.token_hex(), "timestamp": at(), **members}).encode()


served: dict[str, bytes] = {}
parties: dict[str, Json] = {}


def publish(origin: str, agents: dict[str, str]) -> None:
    """`agents` gives the URL at which each one is served."""
    entries = []
    for agent, url in agents.items():
        link = {"issuer": "did:example:root", "subject": f"agent:{agent}", "scope": ["data-read"]}
        times = {"issued_at": at(), "valid_until": at(3600)}
        contents: dict[str, Json] = {
            "capability": {"capabilities": [CAPABILITY | {"resource_bounds": {}}]},
            "delegation": {"chain": [link | times | {"signature": sign(link | times, by_root=True)}]},
            "provenance": {},
        }
        for kind, content in contents.items():
            served[f"{url}/{kind}"] = sign({"v": f"atn-{kind}-1", "agent_id": agent} | times | content).encode()
        references = {kind: {"url": f"{url}/{kind}", "digest": digest(served[f"{url}/{kind}"])} for kind in KINDS}
        parties[url] = {"agent_id": agent, "artifacts": references}
        urls = {f"{name}_url": f"{url}/{kind}" for kind, name in KINDS.items()}
        entries.append({"id": agent, "key": OWN_JWK, "handshake_endpoint": url} | urls)
    index = {"v": "atn1", "origin": origin, "issued_at": at(), "not_after": at(3600), "agents": entries}
    flattened = dict(zip(("protected", "payload", "signature"), sign(index, by_root=True).split("."), strict=True))
    served[f"{origin}/.well-known/atn"] = canonical(flattened)


def ask_remit(url: str, body: bytes | None = None) -> HTTPResponse:
    connection = HTTPConnection(REMIT)
    tls = ssl.create_default_context(cadata=authority_ca)
    connection.sock = tls.wrap_socket(socket.create_connection((authority, 443)), server_hostname=REMIT)
    connection.request("POST" if body else "GET", url.removeprefix(f"https://{REMIT}"), body)
    return connection.getresponse()


def examine(agent: str) -> Json:
    """All that Remit publishes about an agent, each signature and digest checked."""
    pinned = json.load(ask_remit("/v1/atn/keys"))["keys"][0]
    index = verify(json.load(ask_remit("/.well-known/atn")), pinned)
    found: Json = next(entry for entry in index["agents"] if entry["id"] == agent)
    for name in KINDS.values():
        data = ask_remit(found[f"{name}_url"]).read()
        assert digest(data) == found[f"{name}_digest"]
        found[name] = verify(json.loads(data), found["key"])
    for link in found["delegation"]["chain"]:
        assert verify(link.pop("signature"), pinned) == link
    return found


hellos: dict[str, Json] = {}
sessions: set[str] = set()
seen: Json = {"calls": [], "countersigned": []}


class Origin(BaseHTTPRequestHandler):
    def log_message(self, format: str, *args: Any) -> None:
        pass

    def reply(self, status: int, body: bytes, secret: str = "") -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if secret:
            self.send_header("ATN-Session", secret)
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self) -> None:
        if self.path.startswith("/library"):
            seen["calls"].append(self.path)
            return self.reply(200 if self.headers["ATN-Session"] in sessions else 401, b"a book")
        found = served.get(f"https://{self.headers['Host']}{self.path}")
        self.reply(200 if found else 404, found or b"")

    def do_POST(self) -> None:
        jws = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        said, party = json.loads(base64url_decode(jws["payload"])), parties[ORIGIN + self.path]
        if said["type"] == "hello":
            hellos[self.path] = said
        initiator = hellos[self.path]["initiator"]
        peer = examine(initiator["agent_id"])
        if said["type"] == "receipt":
            for signature, key in zip(jws["signatures"], (OWN_JWK, peer["key"]), strict=True):
                verify(signature | {"payload": jws["payload"]}, key)
            seen["countersigned"].append(said["responder_id"])
            return self.reply(200, b"")
        verify(jws, peer["key"])
        if said["type"] == "hello":
            theirs = peer["manifest"]["capabilities"][0]
            capability = CAPABILITY | {name: theirs[name] for name in ("conditions", "resource_bounds")}
            scope = {"capabilities": [capability], "duration_seconds": 600, "purpose": "research"}
            versions = {"selected_version": "ath1", "supported_versions_echo": said["supported_versions"]}
            offer = message("offer", responder=party, offered_scope=scope, in_reply_to_nonce=said["nonce"], **versions)
            return self.reply(200, offer)
        roles = {"initiator": initiator, "responder": party}
        receipt = {f"{role}_id": it["agent_id"] for role, it in roles.items()} | {
            "session_id": secrets.token_hex(),
            "agreed_scope": said["agreed_scope"],
            "artifact_digests": {
                f"{role}_{kind}": it["artifacts"][kind]["digest"] for role, it in roles.items() for kind in KINDS
            },
            "issued_at": at(),
            "expires_at": at(590),
        }
        sessions.add(secret := secrets.token_hex())
        self.reply(200, message("receipt", **receipt), secret)


def initiate(agent: str) -> Json:
    """Gives the receipt and the session's secret."""
    peer = examine(agent)
    endpoint, key = peer["handshake_endpoint"], peer["key"]
    request = {"capability_ids": ["data-read"], "duration_seconds": 600, "purpose": "research"}
    hello = message("hello", supported_versions=["ath1"], initiator=parties[f"{ORIGIN}/a"], requested_scope=request)
    offer = verify(json.load(ask_remit(endpoint, hello)), key)
    assert offer.get("supported_versions_echo") == ["ath1"], offer
    accept = message("accept", agreed_scope=offer["offered_scope"], in_reply_to_nonce=offer["nonce"])
    reply = ask_remit(endpoint, accept)
    signed = json.load(reply)
    receipt = verify(signed, key)
    protected, _, signature = sign(receipt).split(".")
    payload = signed.pop("payload")
    both = {"payload": payload, "signatures": [signed, {"protected": protected, "signature": signature}]}
    assert ask_remit(endpoint, canonical(both)).status == 204
    return {"receipt": receipt, "secret": reply.getheader("ATN-Session")}


publish(ORIGIN, {f"{ORIGIN}/a": f"{ORIGIN}/a", "https://brand.atn.test/a": f"{ORIGIN}/brand"})
publish("https://split.atn.test", {"https://split.atn.test/a": "https://split.atn.test/a"})
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(certificate, tls_key)
server = ThreadingHTTPServer((address, 443), Origin)
server.socket = context.wrap_socket(server.socket, server_side=True)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(ECAlgorithm.to_jwk(root.public_key()), flush=True)

commands: Json = {"examine": examine, "initiate": initiate, "seen": lambda: seen}
for line in sys.stdin:
    name, *arguments = json.loads(line)
    try:
        print(json.dumps({"ok": commands[name](*arguments)}), flush=True)
    except (AssertionError, KeyError, StopIteration, ValueError, OSError, jwt.PyJWTError) as error:
        print(json.dumps({"error": repr(error)}), flush=True)
