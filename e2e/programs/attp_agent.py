"""An ATTP agent outside the cluster. Prints its public key, and its signature over a challenge.

attp_agent.py SECRET CHALLENGE
"""

import hashlib
import json
import sys

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

secret, challenge = (argument.encode() for argument in sys.argv[1:])
key = ec.derive_private_key(int.from_bytes(hashlib.sha224(secret).digest()), ec.SECP256R1())
r, s = decode_dss_signature(key.sign(challenge, ec.ECDSA(SHA256())))
pem = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
print(json.dumps({"publicKey": pem.decode(), "signature": f"{r:064x}{s:064x}"}))
