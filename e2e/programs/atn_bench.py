"""Times ATN handshakes between two authorities on this machine, as the initiator's sidecar sees them.

atn_bench.py REMIT_BINARY [ROUNDS]
It stands in for both operators and for the sidecar. With a delay, the authorities meet through relays that add it.
"""

import asyncio
import base64
import json
import socket
import ssl
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from http.client import HTTPSConnection
from pathlib import Path
from typing import Any

remit, rounds = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 40
SCHEMA = {"url": "https://schemas.test/read.json", "digest": "sha256:" + "1" * 64}
loop = asyncio.new_event_loop()
threading.Thread(target=loop.run_forever, daemon=True).start()


def relay(port: int, delay: float) -> int:
    """Adds `delay` to each round trip, that of TCP's own handshake too."""

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while data := await reader.read(1 << 16):
                loop.call_later(delay / 2, writer.write, data)
        except ConnectionError:
            pass
        loop.call_later(delay, writer.close)

    async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await asyncio.sleep(delay)
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    server = asyncio.run_coroutine_threadsafe(asyncio.start_server(connect, "127.0.0.1", 0), loop).result()
    return int(server.sockets[0].getsockname()[1])


class Install:
    def __init__(self, stack: ExitStack, domain: str, delay: float) -> None:
        self.dir = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.certify("ca")
        self.certify("tls", "IP:127.0.0.1")
        self.certify("operator", f"URI:spiffe://{domain}/remit/operator")
        self.certify("sidecar", f"URI:spiffe://{domain}/ns/n/agent/a")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.origin = f"https://127.0.0.1:{relay(self.port, delay) if delay else self.port}"
        listen = ["--listen", f"127.0.0.1:{self.port}", "--admin-listen", "127.0.0.1:0"]
        command = [remit, "authority", "--namespace", "remit", "--secrets-dir", ".", "--state", ".", *listen]
        process = stack.enter_context(subprocess.Popen(command, cwd=self.dir, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        self.operator, self.sidecar = self.connect("operator", process), self.connect("sidecar", process)

    def certify(self, name: str, alternative: str = "") -> None:
        command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        command += f" -keyout {name}.key -out {name}.crt"
        if alternative:
            command += " -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
            command += f" -addext subjectAltName={alternative}"
        subprocess.run(command.split(), cwd=self.dir, check=True, capture_output=True)

    def connect(self, name: str, process: subprocess.Popen[bytes]) -> HTTPSConnection:
        tls = ssl.create_default_context(cafile=self.dir / "ca.crt")
        tls.load_cert_chain(self.dir / f"{name}.crt", self.dir / f"{name}.key")
        connection = HTTPSConnection("127.0.0.1", self.port, context=tls)
        while process.poll() is None:
            try:
                connection.connect()
                return connection
            except ConnectionRefusedError:
                time.sleep(0.05)
        sys.exit("the authority did not start")

    def sync(self, algorithm: str, partners: list["Install"], **bundle: Any) -> None:
        rule = {"object": "Agent/a", "field": ""}
        mandate = {"allow": [{"upstream": "up"}], "callsPerMinute": 300, "budget": {"costUSD": {"perSession": 2}}}
        links = [{"rule": rule | {"object": name}, "mandate": mandate} for name in ("AgentNamespace/n", "Agent/a")]
        whole = {"namespace": "n", "agent": "a", "uid": "u", "revision": 1, "spiffeId": "s", "principal": "p"}
        whole |= {"clearance": "L2", "mode": "Enforce", "maxBodySize": "1Mi"}
        payload = json.dumps(whole | {"chain": links, "catalogue": [], "provenance": {}} | bundle)
        signed = f".{base64.urlsafe_b64encode(payload.encode()).decode().rstrip('=')}."
        sync = {"leaseSeconds": 900, "origin": self.origin, "atn": {"algorithm": algorithm}}
        agents = [[{"namespace": "n", "name": "a"}, {"bundle": signed}]]
        ask(self.operator, "/v1/sync", sync | {"agents": agents, "federation": [it.listing() for it in partners]})

    def listing(self) -> dict[str, Any]:
        key = json.dumps(ask(self.operator, "/v1/atn/keys")["keys"][0])
        return {"origin": self.origin, "caBundle": (self.dir / "ca.crt").read_text(), "keys": [key]}


def ask(connection: HTTPSConnection, path: str, body: Any = None) -> Any:
    data = json.dumps(body).encode() if body else None
    connection.request("POST" if body else "GET", path, data, {"Content-Type": "application/json"})
    response = connection.getresponse()
    assert response.status == 200, response.read()
    return json.load(response)


def measure(algorithm: str, delay: float) -> list[list[float]]:
    """Milliseconds for each cold handshake, each warm one and each renewal."""
    with ExitStack() as stack:
        acme, press = Install(stack, "acme.test", delay), Install(stack, "press.test", delay)
        negotiate = {"agent": f"{press.origin}/agents/n/a", "capability": "read", "schema": SCHEMA, "purpose": "p"}
        upstream = {"name": "up", "protocol": "MCP", "url": press.origin, "negotiate": negotiate}
        catalogue = [{"value": upstream, "rule": {"object": "AgentNamespace/n", "field": ""}}]
        offered = {"id": "read", "schema": SCHEMA, "actions": ["read", "list"], "resources": ["*"]}
        serves = [{"port": 80, "protocol": "MCP", "callers": ["https://*"], "capabilities": [offered]}]
        times: list[list[float]] = [[], [], []]
        for _ in range(max(rounds // 4, 1) if delay else rounds):
            # An authority forgets its caches of a partner, and its connections, when the partner is struck off.
            for listed in (0, 1):
                acme.sync(algorithm, [press] * listed, catalogue=catalogue)
                press.sync(algorithm, [acme] * listed, serves=serves)
            session = None
            for kind, renews in zip(times, (False, False, True), strict=True):
                began, opening = time.perf_counter(), {"upstream": "up", "renew": session if renews else None}
                answer = ask(acme.sidecar, f"/v1/sidecars/{'0' * 32}/atn", {"open": opening})
                kind.append(1000 * (time.perf_counter() - began))
                assert "agreed" in answer, answer
                session = answer["agreed"]["session"]["id"]
                # The countersignature and the log follow a handshake, and are no part of the next.
                time.sleep(0.03 + 2 * delay)
        return times


print(f"{'ATN handshake, ms':32}" + "".join(f"{name + ' p50 (max)':>22}" for name in ("cold", "warm", "renewal")))
for algorithm, delay in (("EdDSA", 0), ("ES256", 0), ("ML-DSA-65", 0), ("EdDSA", 0.05)):
    cells = (f"{statistics.median(times):.1f} ({max(times):.1f})" for times in measure(algorithm, delay))
    print(f"{f'{algorithm}, {1000 * delay:.0f} ms a round trip':32}" + "".join(f"{cell:>22}" for cell in cells))
print("Targets at p50: 25 cold and 5 warm without delay. ATN recommends 800 and 250.")
