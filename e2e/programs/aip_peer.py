"""AIP as its specification has it, on the `cryptography` package, with nothing of Remit's. It prints JSON.

aip_peer.py sign KEY_FILE PASSPHRASE FIELDS_AS_JSON ARGUMENTS_AS_JSON
aip_peer.py verify TOKEN PUBLIC_KEY ARGUMENTS_AS_JSON
aip_peer.py jwt TOKEN JWKS_AS_JSON ISSUER AUDIENCE
"""

import base64
import hashlib
import json
import secrets
import sys
from datetime import UTC, datetime
from pathlib import Path

import jwt
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def decode(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


def canonical(value: object) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()


def hash_of(arguments: str) -> str:
    return hashlib.sha256(canonical(json.loads(arguments))).hexdigest()


def unlock(path: str, passphrase: str) -> Ed25519PrivateKey:
    file = json.loads(Path(path).read_text())
    kdf, box = file["argon2id"], file["aes256gcm"]
    argon = Argon2id(
        salt=decode(kdf["salt"]), length=32, iterations=kdf["passes"], lanes=kdf["lanes"], memory_cost=kdf["memoryKiB"]
    )
    cipher = AESGCM(argon.derive(passphrase.encode()))
    seed = cipher.decrypt(decode(box["nonce"]), decode(box["sealed"]), file["publicKey"].encode())
    return Ed25519PrivateKey.from_private_bytes(seed)


def sign(key: Ed25519PrivateKey, fields: str, arguments: str) -> str:
    token = {
        "aipVersion": "1",
        "argumentsHash": hash_of(arguments),
        "nonce": secrets.token_hex(16),
        "timestamp": datetime.now(UTC).isoformat(),
    } | json.loads(fields)
    return encode(json.dumps(token | {"signature": encode(key.sign(canonical(token)))}).encode())


def verify(header: str, public_key: str, arguments: str) -> object:
    token = json.loads(decode(header))
    signature = decode(token.pop("signature"))
    Ed25519PublicKey.from_public_bytes(decode(public_key)).verify(signature, canonical(token))
    age = datetime.now(UTC) - datetime.fromisoformat(token["timestamp"])
    if token["argumentsHash"] != hash_of(arguments) or not -30 <= age.total_seconds() <= 300:
        sys.exit("the token is stale, or for other arguments")
    return token


match sys.argv[1:]:
    case ["sign", path, passphrase, fields, arguments]:
        print(json.dumps(sign(unlock(path, passphrase), fields, arguments)))
    case ["verify", header, public_key, arguments]:
        print(json.dumps(verify(header, public_key, arguments)))
    case ["jwt", header, keys, issuer, audience]:
        key = jwt.PyJWKSet.from_json(keys)[jwt.get_unverified_header(header)["kid"]]
        print(json.dumps(jwt.decode(header, key, algorithms=["ES256"], issuer=issuer, audience=audience)))
    case _:
        sys.exit(__doc__)
