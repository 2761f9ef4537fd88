"""Uses server-everything through the official Python SDK, and prints what it saw as JSON.

sdk_client.py stdio COMMAND... | http URL | sse URL
"""

import asyncio
import json
import sys
from collections.abc import Awaitable
from typing import Any

from mcp import Client, MCPError, StdioServerParameters
from mcp.client.sse import sse_client
from mcp.types import CallToolResult, CreateMessageResult, TextContent


def text_of(result: CallToolResult) -> str:
    return "".join(part.text for part in result.content if isinstance(part, TextContent))


async def refusal(request: Awaitable[object]) -> int | None:
    try:
        await request
    except MCPError as error:
        return error.error.code
    return None


async def sample(context: object, params: object) -> CreateMessageResult:
    return CreateMessageResult(model="test", role="assistant", content=TextContent(type="text", text="a sample"))


async def main(kind: str, target: str, *args: str) -> None:
    server: Any = target
    if kind == "stdio":
        server = StdioServerParameters(command=target, args=list(args))
    elif kind == "sse":
        server = sse_client(target)
    seen: dict[str, Any] = {"progress": 0}

    async def count(progress: float, total: float | None, message: str | None) -> None:
        seen["progress"] += 1

    async with Client(server, sampling_callback=sample) as client:
        call = client.call_tool
        seen["echo"] = text_of(await call("echo", {"message": "héllo 😀"}))
        seen["tools"] = sorted(tool.name for tool in (await client.list_tools(cache_mode="bypass")).tools)
        seen["ungranted"] = await refusal(call("get-sum", {"a": 1, "b": 2}))
        seen["badArgument"] = await refusal(call("echo", {"message": "x" * 50}))
        weather = await call("get-structured-content", {"location": "Chicago"})
        seen["weather"] = [json.loads(text_of(weather))["conditions"], weather.structured_content["conditions"]]
        await call("trigger-long-running-operation", {"duration": 1, "steps": 4}, progress_callback=count)
        seen["sampled"] = "a sample" in text_of(await call("trigger-sampling-request", {"prompt": "hi"}))
        seen["prompt"] = len((await client.get_prompt("simple-prompt")).messages)
        seen["resources"] = await refusal(client.list_resources())
    print(json.dumps(seen))


asyncio.run(main(*sys.argv[1:]))
