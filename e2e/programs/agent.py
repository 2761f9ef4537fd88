"""An agent that knows nothing of Remit. It uses the official MCP SDK, and prints what came back.

agent.py call URL TOOL ARGUMENTS_AS_JSON
agent.py connect HOST PORT
agent.py idle
"""

import asyncio
import json
import signal
import socket
import sys


def connect(host: str, port: str) -> int:
    try:
        with socket.create_connection((host, int(port)), timeout=10) as connection:
            connection.sendall(f"GET / HTTP/1.1\r\nHost: {host}:{port}\r\nConnection: close\r\n\r\n".encode())
            answer = connection.makefile(errors="replace").read()
    except OSError as error:
        answer = str(error)
    print(answer or "closed without an answer")
    return 0 if answer.startswith("HTTP/1.1 200") else 1


async def call(url: str, tool: str, arguments: str) -> int:
    # The SDK takes seconds to load, which the other verbs need not wait for.
    from mcp import Client, MCPError
    from mcp.types import TextContent

    async with Client(url) as client:
        try:
            result = await client.call_tool(tool, json.loads(arguments))
        except MCPError as error:
            print(error.error.model_dump_json())
            return 1
    print(*(part.text for part in result.content if isinstance(part, TextContent)))
    return int(result.is_error)


match sys.argv[1:]:
    case ["call", url, tool, arguments]:
        sys.exit(asyncio.run(call(url, tool, arguments)))
    case ["connect", host, port]:
        sys.exit(connect(host, port))
    case ["idle"]:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        signal.pause()
    case _:
        sys.exit(__doc__)
