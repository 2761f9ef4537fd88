"""An agent that runs each errand in its arguments, and prints "passed" or why it did not.

errands.py "GET URL" "POST URL BODY" "MCP URL TOOL ARGUMENTS"...
"""

import asyncio
import json
import sys
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from mcp import Client, MCPError


async def call_tool(url: str, tool: str, arguments: str) -> str:
    async with Client(url) as client:
        try:
            await client.call_tool(tool, json.loads(arguments))
        except MCPError as error:
            return str(error.error.data["reason"])
    return "passed"


def request(method: str, url: str, body: str = "") -> str:
    try:
        urlopen(Request(url, body.encode() or None, {"Content-Type": "application/json"}, method=method)).read()
    except HTTPError as error:
        return "NotGranted" if "AIP-E001" in (said := error.read().decode()) else said
    except OSError:
        return "unreachable"
    return "passed"


for errand in sys.argv[1:]:
    match errand.split(" "):
        case ["MCP", url, tool, arguments]:
            print(asyncio.run(call_tool(url, tool, arguments)))
        case words:
            print(request(*words))
