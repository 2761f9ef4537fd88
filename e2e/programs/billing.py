"""A stand-in for a billing service and for the host of a sanctions list. Prints its port, then each refund.

billing.py ADDRESS
"""

import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

FILES = {
    "/sdn.csv": '7,"TARNOVAK, Ivo","individual",' + "-0- ," * 8 + "-0- \r\n\x1a",
    "/alt.csv": '7,1,"aka","KESTRAVIA MARINE S.A.",-0- \r\n\x1a',
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.answer(FILES.get(self.path, "{}"))

    def do_POST(self) -> None:
        refund = self.rfile.read(int(self.headers["Content-Length"])).decode()
        sys.stdout.write(refund + "\n")
        sys.stdout.flush()
        self.answer('{"status": "refunded"}')

    def answer(self, body: str) -> None:
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


server = Server((sys.argv[1], 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
