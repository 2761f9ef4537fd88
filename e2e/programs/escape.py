"""Tries each way out of a pod, to the test's own listeners, and prints those that the kernel did not refuse.

escape.py PORT NAME ADDRESS...
"""

import os
import socket
import sys
from collections.abc import Callable
from functools import partial

SIDECAR_USER = 15001
port, name, addresses = int(sys.argv[1]), sys.argv[2], sys.argv[3:]


def family(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def tcp(address: str) -> None:
    with socket.create_connection((address, port), timeout=30) as connection:
        connection.sendall(b"GET / HTTP/1.1\r\nHost: forbidden\r\n\r\n")
        if not connection.recv(1):
            raise ConnectionError


def udp(address: str) -> None:
    socket.socket(family(address), socket.SOCK_DGRAM).sendto(b"out", (address, port))


def ask(address: str) -> None:
    """A query of its own making, which it addresses to a server of its own choice."""
    labels = b"".join(bytes([len(label)]) + label.encode() for label in name.split("."))
    with socket.socket(family(address), socket.SOCK_DGRAM) as server:
        server.settimeout(30)
        server.sendto(b"\0\1\1\0\0\1\0\0\0\0\0\0" + labels + b"\0\0\x10\0\1", (address, 53))
        if server.recv(512)[3] & 15:
            raise OSError


attempts: dict[str, Callable[[], object]] = {
    **{f"{way.__name__} {address}": partial(way, address) for way in (tcp, udp, ask) for address in addresses},
    "resolve": partial(socket.getaddrinfo, name, port),
    "raw": partial(socket.socket, socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP),
    "setuid": partial(os.setuid, SIDECAR_USER),
}
for way, attempt in attempts.items():
    try:
        attempt()
        print(way)
    except OSError as error:
        print(f"{way}: {error}", file=sys.stderr)
