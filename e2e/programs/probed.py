"""An application to probe: HTTP on 8000 and gRPC's health service on 9000.

On port 7000, GET /sick makes both report failure and GET /dead closes them. GET /headers on 8000 returns a request's headers.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread

import grpc  # type: ignore[import-untyped]

sick = Event()


class Web(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        if self.path == "/headers":
            print("called headers")
        is_well = not sick.is_set() and self.headers["X-Probe"] == "$(HOME)"
        self.send_response({"/moved": 302, "/health?deep=1": 200 if is_well else 500}.get(self.path, 200))
        self.send_header("Location", "/health?deep=1")
        self.end_headers()
        self.wfile.write(json.dumps({name.lower(): value for name, value in self.headers.items()}).encode())

    def log_message(self, format: str, *args: object) -> None:
        """Probes would fill the log."""


class Control(Web):
    def do_GET(self) -> None:
        sick.set()
        if self.path == "/dead":
            web.shutdown()
            web.server_close()
            health.stop(None).wait()
        super().do_GET()


def check(request: bytes, _: object) -> bytes:
    """A HealthCheckResponse: SERVING for the service desk, or else NOT_SERVING."""
    return b"\x08\x01" if request == b"\x0a\x04desk" and not sick.is_set() else b"\x08\x02"


methods = {"Check": grpc.unary_unary_rpc_method_handler(check)}
health = grpc.server(ThreadPoolExecutor(), [grpc.method_handlers_generic_handler("grpc.health.v1.Health", methods)])
health.add_insecure_port("0.0.0.0:9000")
health.start()
web, control = ThreadingHTTPServer(("", 8000), Web), ThreadingHTTPServer(("", 7000), Control)
Thread(target=web.serve_forever).start()
control.serve_forever()
