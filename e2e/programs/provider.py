"""A stand-in for OpenAI, Anthropic and Gemini, whose own servers need accounts and the internet.

provider.py ADDRESS PORT

It prints its port, and then each request. Every call reads 100 tokens, 40 of them cached, and writes as many as its cap
allows, up to 2000, 10 of them thinking. Words in a request change the reply: "gzip" compresses it, "cut" breaks a stream
off after its first text, and "hold" stops there until GET /release.
"""

import json
import re
import sys
import threading
import zlib
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

Json = dict[str, Any]
Reply = tuple[Json, list[Json]]
PIECES = ["Write to ada@ac", "me.example or bob"]
TEXT = "".join(PIECES)
released = threading.Semaphore(0)


def chat(request: Json, output: int) -> Reply:
    head = {"id": "chatcmpl-1", "created": 1, "model": request["model"]}
    usage = {
        "prompt_tokens": 100,
        "completion_tokens": output,
        "total_tokens": 100 + output,
        "prompt_tokens_details": {"cached_tokens": 40},
        "completion_tokens_details": {"reasoning_tokens": 10},
    }
    chunk = head | {"object": "chat.completion.chunk"}
    events = [chunk | {"choices": [{"index": 0, "delta": {"content": piece}}]} for piece in PIECES]
    events.append(chunk | {"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]})
    if request.get("stream_options", {}).get("include_usage"):
        events.append(chunk | {"choices": [], "usage": usage})
    choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": TEXT}}
    return head | {"object": "chat.completion", "choices": [choice], "usage": usage}, events


def responses(request: Json, output: int) -> Reply:
    head = {"id": "resp_1", "object": "response", "created_at": 1, "model": request["model"], "output": []}
    head |= {"parallel_tool_calls": True, "tool_choice": "auto", "tools": []}
    usage = {
        "input_tokens": 100,
        "output_tokens": output,
        "total_tokens": 100 + output,
        "input_tokens_details": {"cached_tokens": 40, "cache_write_tokens": 0},
        "output_tokens_details": {"reasoning_tokens": 10},
    }
    part = {"type": "output_text", "text": TEXT, "annotations": []}
    message = {"type": "message", "id": "msg_1", "role": "assistant", "status": "completed", "content": [part]}
    whole = head | {"output": [message], "usage": usage}
    place = {"item_id": "msg_1", "output_index": 0, "content_index": 0, "logprobs": []}
    events: list[Json] = [
        {"type": "response.created", "response": head},
        *(place | {"type": "response.output_text.delta", "delta": piece} for piece in PIECES),
        place | {"type": "response.output_text.done", "text": TEXT},
        {"type": "response.completed", "response": whole},
    ]
    return whole, [event | {"sequence_number": number} for number, event in enumerate(events)]


def embeddings(request: Json, _: int) -> Reply:
    data = [{"object": "embedding", "index": 0, "embedding": [0.5]}]
    usage = {"prompt_tokens": 100, "total_tokens": 100}
    return {"object": "list", "model": request["model"], "data": data, "usage": usage}, []


def messages(_: Json, output: int) -> Reply:
    usage = {
        "input_tokens": 30,
        "cache_read_input_tokens": 40,
        "cache_creation_input_tokens": 30,
        "cache_creation": {"ephemeral_5m_input_tokens": 20, "ephemeral_1h_input_tokens": 10},
    }
    head = {"id": "msg_1", "type": "message", "role": "assistant", "model": "claude-sonnet-4-6"}
    events: list[Json] = [
        {"type": "message_start", "message": head | {"content": [], "usage": usage | {"output_tokens": 1}}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        *({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": it}} for it in PIECES),
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": output}},
        {"type": "message_stop"},
    ]
    return head | {"content": [{"type": "text", "text": TEXT}], "usage": usage | {"output_tokens": output}}, events


def gemini(_: Json, output: int) -> Reply:
    def part(text: str, written: int, **more: str) -> Json:
        usage = {"promptTokenCount": 100, "cachedContentTokenCount": 40, "thoughtsTokenCount": 10}
        usage |= {"candidatesTokenCount": written - 10, "totalTokenCount": 100 + written}
        return {
            "candidates": [{"content": {"role": "model", "parts": [{"text": text}]}} | more],
            "usageMetadata": usage,
        }

    return part(TEXT, output, finishReason="STOP"), [part(PIECES[0], 11), part(PIECES[1], output, finishReason="STOP")]


DIALECTS = {"/chat/": chat, "/responses": responses, "/embeddings": embeddings, "gemini": gemini, "": messages}


class Provider(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_: object) -> None:
        pass

    def do_GET(self) -> None:
        released.release()
        self.send("text/plain", iter([b"released"]), "")

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        sys.stdout.write(f"{self.path} {body}\n")
        sys.stdout.flush()
        request, cap = json.loads(body), re.search(r'"max\w*okens": ?(\d+)', body)
        dialect = next(dialect for mark, dialect in DIALECTS.items() if mark in self.path)
        whole, events = dialect(request, min(int(cap[1]), 2000) if cap else 2000)
        if request.get("stream") or ":stream" in self.path:
            self.send("text/event-stream", self.stream(events, body, done=dialect is chat), body)
        else:
            self.send("application/json", iter([json.dumps(whole).encode()]), body)

    def stream(self, events: list[Json], words: str, done: bool) -> Iterator[bytes]:
        for event in events:
            name = f"event: {event['type']}\n" if "type" in event else ""
            yield f"{name}data: {json.dumps(event)}\n\n".encode()
            if f'{PIECES[0]}"' in json.dumps(event):
                if " cut" in words:
                    raise ConnectionAbortedError
                if " hold" in words:
                    released.acquire()
        if done:
            yield b"data: [DONE]\n\n"

    def send(self, media: str, chunks: Iterator[bytes], words: str) -> None:
        packer = zlib.compressobj(wbits=31) if " gzip" in words else None
        self.send_response(200)
        self.send_header("Content-Type", media)
        self.send_header("Content-Encoding", "gzip" if packer else "identity")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        try:
            for chunk in chunks:
                self.write(packer.compress(chunk) + packer.flush(zlib.Z_SYNC_FLUSH) if packer else chunk)
            if packer:
                self.write(packer.flush())
            self.write(b"")
        except ConnectionError:
            self.close_connection = True

    def write(self, chunk: bytes) -> None:
        self.wfile.write(b"%x\r\n%s\r\n" % (len(chunk), chunk))


server = ThreadingHTTPServer((sys.argv[1], int(sys.argv[2])), Provider)
print(server.server_port, flush=True)
server.serve_forever()
