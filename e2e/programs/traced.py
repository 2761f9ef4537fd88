"""An agent and a tool server on the official MCP and OpenTelemetry SDKs, with `remit proxy` between them.

traced.py FOLDER

It is their collector too, which reads OTLP with the protocol's own classes. It prints the agent's trace as JSON.
"""

import asyncio
import json
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import uvicorn
from mcp import Client, MCPError
from mcp.server.mcpserver import MCPServer
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor

MANIFESTS = """
{apiVersion: remit.dev/v1alpha1, kind: Governor, metadata: {name: default}, spec: {sidecar: {otlpEndpoint: "%s"}}}
---
apiVersion: remit.dev/v1alpha1
kind: AgentNamespace
metadata: {name: support}
spec: {principal: p, attestation: {require: None}, upstreams: [{name: tickets, protocol: MCP, url: "%s"}]}
---
apiVersion: remit.dev/v1alpha1
kind: Agent
metadata: {name: triage, namespace: support}
spec: {workload: {images: [triage]}, mandate: {allow: [{upstream: tickets, actions: [search]}]}}
"""
spans: list[dict[str, Any]] = []
tools = MCPServer("tickets", log_level="ERROR")


@tools.tool()
def search(query: str) -> str:
    return query


class Collector(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        request = ExportTraceServiceRequest.FromString(self.rfile.read(int(self.headers["Content-Length"])))
        for source in request.resource_spans:
            for span in (span for scope in source.scope_spans for span in scope.spans):
                pairs = [*source.resource.attributes, *span.attributes]
                spans.append(
                    {
                        "trace": span.trace_id.hex(),
                        "id": span.span_id.hex(),
                        "parent": span.parent_span_id.hex(),
                        "name": span.name,
                        "kind": span.SpanKind.Name(span.kind),
                        "times": [span.start_time_unix_nano, span.end_time_unix_nano],
                        "status": [span.status.StatusCode.Name(span.status.code), span.status.message],
                        "attributes": {pair.key: pair.value.string_value or pair.value.int_value for pair in pairs},
                    }
                )
        self.send_response(200)
        self.end_headers()


async def act(url: str) -> str:
    async with Client(url) as client:
        with trace.get_tracer("agent").start_as_current_span("task") as task:
            await client.call_tool("search", {"query": "hunter2"})
            with suppress(MCPError):
                await client.call_tool("delete_ticket", {})
    return trace.format_trace_id(task.get_span_context().trace_id)


def main(folder: Path) -> None:
    collector, listener = ThreadingHTTPServer(("127.0.0.1", 0), Collector), socket.create_server(("127.0.0.1", 0))
    endpoint = f"http://127.0.0.1:{collector.server_port}"
    provider = TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(OTLPSpanExporter(f"{endpoint}/v1/traces")))
    trace.set_tracer_provider(provider)
    server = uvicorn.Server(uvicorn.Config(tools.streamable_http_app(), log_level="error"))
    threading.Thread(target=collector.serve_forever, daemon=True).start()
    threading.Thread(target=server.run, args=([listener],), daemon=True).start()

    manifests = folder / "manifests.yaml"
    manifests.write_text(MANIFESTS % (endpoint, f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"))
    flags = [f"--filename={manifests}", "--agent=support/triage", f"--state={folder}", "--listen=127.0.0.1:0"]
    with subprocess.Popen(["remit", "proxy", *flags], stderr=subprocess.PIPE, text=True) as proxy:
        try:
            origin = next(line.split("listening on ")[1] for line in proxy.stderr or [] if "listening on " in line)
            own = asyncio.run(act(f"{origin.strip()}/tickets"))
        finally:
            # It sends the spans that wait before it exits.
            proxy.terminate()
            proxy.communicate()
    print(json.dumps([span for span in spans if span["trace"] == own]))


main(Path(sys.argv[1]))
