"""A stand-in for another organisation's AIP registry. It serves the records in a JSON file, and prints its port.

foreign_registry.py ADDRESS CERTIFICATE KEY RECORDS_FILE
"""

import json
import ssl
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import unquote

address, certificate, key, records = sys.argv[1:]


class Registry(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        record = json.loads(Path(records).read_text()).get(unquote(self.path).removeprefix("/v1/agents/"))
        body = json.dumps(record).encode()
        self.send_response(200 if record else 404)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(certificate, key)
server = HTTPServer((address, 0), Registry)
server.socket = tls.wrap_socket(server.socket, server_side=True)
print(server.server_port, flush=True)
server.serve_forever()
