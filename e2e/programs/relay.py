"""An agent on the official A2A SDK that knows nothing of Remit, and a client for it.

relay.py serve OWN_URL URL
relay.py send URL BINDING,STREAMING,HOPS...

A message is a number. The agent says who called, and hands the number less one to URL until it is zero.
"""

import asyncio
import sys
from collections.abc import AsyncIterator

import httpx
import uvicorn
from a2a.client import ClientConfig, create_client
from a2a.helpers import get_stream_response_text, new_task_from_user_message, new_text_message, new_text_part
from a2a.server.agent_execution import AgentExecutor, RequestContext
from a2a.server.events import EventQueue
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes, create_rest_routes
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from a2a.types import AgentCapabilities, AgentCard, AgentInterface, Role, SendMessageRequest
from a2a.utils.errors import A2AError
from starlette.applications import Starlette


async def send(url: str, binding: str, streaming: bool, hops: int) -> AsyncIterator[str]:
    """The text of each event, or the error that the SDK raised."""
    async with httpx.AsyncClient(timeout=120) as http:
        config = ClientConfig(streaming=streaming, httpx_client=http, supported_protocol_bindings=[binding])
        try:
            client = await create_client(url, config)
            request = SendMessageRequest(message=new_text_message(str(hops), role=Role.ROLE_USER))
            async for event in client.send_message(request):
                if text := get_stream_response_text(event, " "):
                    yield text
        except A2AError as error:
            yield f"{type(error).__name__}: {error}"


class Relay(AgentExecutor):
    def __init__(self, url: str) -> None:
        self.url = url

    async def execute(self, context: RequestContext, event_queue: EventQueue) -> None:
        assert context.message
        task, hops = new_task_from_user_message(context.message), int(context.get_user_input())
        print("called", hops)
        await event_queue.enqueue_event(task)
        updater = TaskUpdater(event_queue, task.id, task.context_id)
        caller = context.call_context.state["headers"]["remit-caller"]
        await updater.add_artifact([new_text_part(caller.rsplit("/", 1)[1])])
        if hops:
            async for text in send(self.url, "JSONRPC", True, hops - 1):
                await updater.add_artifact([new_text_part(text)])
        await updater.complete()

    async def cancel(self, context: RequestContext, event_queue: EventQueue) -> None:
        """There is nothing to undo."""


def serve(own: str, url: str) -> None:
    # It speaks plain HTTP, and its card says so.
    own = own.replace("https:", "http:")
    card = AgentCard(
        name="relay",
        version="1",
        capabilities=AgentCapabilities(streaming=True),
        supported_interfaces=[
            AgentInterface(url=f"{own}/rpc", protocol_binding="JSONRPC", protocol_version="1.0"),
            AgentInterface(url=f"{own}/rest", protocol_binding="HTTP+JSON", protocol_version="1.0"),
        ],
    )
    handler = DefaultRequestHandler(Relay(url), InMemoryTaskStore(), card)
    routes = [
        *create_agent_card_routes(card),
        *create_jsonrpc_routes(handler, "/rpc"),
        *create_rest_routes(handler, path_prefix="/rest"),
    ]
    uvicorn.run(Starlette(routes=routes), host="0.0.0.0", port=8080, log_level="warning")


async def send_each(url: str, calls: list[str]) -> None:
    for binding, streaming, hops in (call.split(",") for call in calls):
        print(*[text async for text in send(url, binding, streaming == "stream", int(hops))], sep=" | ")


match sys.argv[1:]:
    case ["serve", own, url]:
        serve(own, url)
    case ["send", url, *calls]:
        asyncio.run(send_each(url, calls))
    case _:
        sys.exit(__doc__)
