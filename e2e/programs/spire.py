"""Stands in for SPIRE's CSI driver and agent, and is also a server that knows its callers by their SVIDs.

It registers with the kubelet as csi.spiffe.io, and puts the Workload API's socket in each volume. It attests nobody:
once /tmp/entry holds a SPIFFE ID, every caller gets SVIDs for that, which last ten seconds. Port 8443 answers with
the serial number and the SPIFFE ID of its client.
"""

import os
import shutil
import ssl
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import grpc  # type: ignore[import-untyped]
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

SERVER_ID = sys.argv[1]
ENTRY = Path("/tmp/entry")
PLUGIN = Path("/var/lib/kubelet/plugins_registry/csi.spiffe.io.sock")
# A volume's path is too long to bind a socket to, so each volume gets a hard link to this one.
WORKLOAD_API = Path("/var/lib/kubelet/pods/.spire-agent.sock")
CA_KEY = ec.generate_private_key(ec.SECP256R1())
CA_NAME = x509.Name.from_rfc4514_string("CN=SPIRE")


def certify(spiffe_id: str, key: ec.EllipticCurvePrivateKey, seconds: int) -> x509.Certificate:
    is_ca, now = key is CA_KEY, datetime.now(UTC)
    usage = x509.KeyUsage(not is_ca, False, False, False, False, is_ca, is_ca, False, False)
    builder = x509.CertificateBuilder(
        CA_NAME,
        CA_NAME if is_ca else x509.Name.from_rfc4514_string("CN=workload"),
        key.public_key(),
        x509.random_serial_number(),
        now - timedelta(seconds=10),
        now + timedelta(seconds=seconds),
    )
    return (
        builder.add_extension(x509.BasicConstraints(is_ca, None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectAlternativeName([x509.UniformResourceIdentifier(spiffe_id)]), critical=False)
        .sign(CA_KEY, SHA256())
    )


CA = certify("spiffe://cluster.local", CA_KEY, 3600)


def issue(spiffe_id: str, seconds: int, encoding: Encoding) -> tuple[bytes, bytes]:
    key = ec.generate_private_key(ec.SECP256R1())
    secret = key.private_bytes(encoding, PrivateFormat.PKCS8, NoEncryption())  # type: ignore[arg-type, unused-ignore]
    return certify(spiffe_id, key, seconds).public_bytes(encoding), secret


def message(*fields: bytes) -> bytes:
    """A protocol buffer of strings and messages, numbered from 1."""
    return b"".join(
        bytes([number << 3 | 2, len(field) & 0x7F | 0x80, len(field) >> 7]) + field
        for number, field in enumerate(fields, 1)
    )


def field(request: bytes, wanted: int) -> str:
    """A string of a protocol buffer in which only strings and messages come before it."""
    while True:
        number, length, start = request[0] >> 3, request[1], 2
        if length & 0x80:
            length, start = length & 0x7F | request[2] << 7, 3
        if number == wanted:
            return request[start : start + length].decode()
        request = request[start + length :]


def publish(request: bytes, _: Any) -> bytes:
    volume = Path(field(request, 4))
    if not (volume / "spire-agent.sock").exists():
        volume.mkdir(0o755, exist_ok=True)
        os.link(WORKLOAD_API, volume / "spire-agent.sock")
    return b""


def unpublish(request: bytes, _: Any) -> bytes:
    shutil.rmtree(field(request, 2), ignore_errors=True)
    return b""


def svids(_: bytes, call: Any) -> Iterator[bytes]:
    if not ENTRY.exists():
        print("no identity issued", flush=True)
        call.abort(grpc.StatusCode.PERMISSION_DENIED, "no identity issued")
    while call.is_active():
        spiffe_id = ENTRY.read_text()
        yield message(message(spiffe_id.encode(), *issue(spiffe_id, 10, Encoding.DER), CA.public_bytes(Encoding.DER)))
        time.sleep(1)


def serve(socket: Path, services: dict[str, dict[str, Any]]) -> Any:
    handlers = [grpc.method_handlers_generic_handler(name, methods) for name, methods in services.items()]
    server = grpc.server(ThreadPoolExecutor(4), handlers)
    server.add_insecure_port(f"unix:{socket}")
    server.start()
    return server


def constant(*fields: bytes) -> Any:
    return grpc.unary_unary_rpc_method_handler(lambda *_: message(*fields))


class WhoAmI(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        client = self.connection.getpeercert()
        self.send_response(200)
        body = f"{client['serialNumber']} {client['subjectAltName'][0][1]}".encode()
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


agent = serve(WORKLOAD_API, {"SpiffeWorkloadAPI": {"FetchX509SVID": grpc.unary_stream_rpc_method_handler(svids)}})
WORKLOAD_API.chmod(0o777)
registration = {
    "GetInfo": constant(b"CSIPlugin", b"csi.spiffe.io", bytes(PLUGIN), b"1.0.0"),
    "NotifyRegistrationStatus": constant(),
}
node = {
    "NodeGetInfo": constant(b"node"),
    "NodeGetCapabilities": constant(),
    "NodePublishVolume": grpc.unary_unary_rpc_method_handler(publish),
    "NodeUnpublishVolume": grpc.unary_unary_rpc_method_handler(unpublish),
}
driver = serve(PLUGIN, {"pluginregistration.Registration": registration, "csi.v1.Node": node})

Path("/tmp/server.pem").write_bytes(b"".join(issue(SERVER_ID, 3600, Encoding.PEM)))
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain("/tmp/server.pem")
tls.load_verify_locations(cadata=CA.public_bytes(Encoding.DER))
tls.verify_mode = ssl.CERT_REQUIRED
upstream = ThreadingHTTPServer(("", 8443), WhoAmI)
upstream.socket = tls.wrap_socket(upstream.socket, server_side=True)
upstream.serve_forever()
