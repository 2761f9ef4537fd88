"""Upstreams that are not MCP servers. Each prints a line for whatever reaches it.

HTTPS on 8443 (with git beneath /git) and 8444, gRPC over TLS on 9443, and a TCP server that speaks first on 7000.
The certificate and its key are in the variables CERTIFICATE and KEY.
"""

import os
import socketserver
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import grpc  # type: ignore[import-untyped]


class Web(BaseHTTPRequestHandler):
    def answer(self) -> None:
        print(f"{self.command} {self.path} {self.headers['Authorization']}")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path, _, query = self.path.partition("?")
        reply = b"Content-Type: text/plain\r\n\r\nhello ada@acme.example"
        if path.startswith("/git/"):
            request = {
                "GIT_PROJECT_ROOT": "/tmp",
                "GIT_HTTP_EXPORT_ALL": "1",
                "PATH_INFO": path.removeprefix("/git"),
                "QUERY_STRING": query,
                "REQUEST_METHOD": self.command,
                "CONTENT_TYPE": self.headers.get("Content-Type", ""),
            }
            reply = subprocess.check_output(["/usr/bin/git", "http-backend"], input=body, env=request)
        length = len(reply.partition(b"\r\n\r\n")[2])
        self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n%s" % (length, reply))

    do_GET = do_POST = answer


class Greeter(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        self.wfile.write(b"ready\n")


def echo(message: bytes, _: Any) -> bytes:
    print("gRPC", message)
    return message


for step in ("init -q /tmp/site", "-C /tmp/site -c user.name=a -c user.email=a commit -q --allow-empty -m first"):
    subprocess.run(["git", *step.split()], check=True)

certificate, key = os.environ["CERTIFICATE"], os.environ["KEY"]
Path("/tmp/tls.pem").write_text(certificate + key)
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain("/tmp/tls.pem")
for port in (8443, 8444):
    web = ThreadingHTTPServer(("", port), Web)
    web.socket = tls.wrap_socket(web.socket, server_side=True, do_handshake_on_connect=False)
    threading.Thread(target=web.serve_forever, daemon=True).start()

methods = {name: grpc.unary_unary_rpc_method_handler(echo) for name in ("Add", "Erase")}
rpc = grpc.server(ThreadPoolExecutor(), [grpc.method_handlers_generic_handler("shop.Cart", methods)])
rpc.add_secure_port("0.0.0.0:9443", grpc.ssl_server_credentials([(key.encode(), certificate.encode())]))
rpc.start()
socketserver.ThreadingTCPServer(("", 7000), Greeter).serve_forever()
