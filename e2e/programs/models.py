"""Calls models through the providers' official SDKs, which check every reply against their own types.

models.py PROXY_URL RELEASE_URL

Each line of input is a way to call and a prompt. Each line of output is the text that came back, or the SDK's error.
"""

import sys
import urllib.request
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import anthropic
import openai
from google import genai
from google.oauth2.credentials import Credentials

proxy, release = sys.argv[1:]
STRICT: dict[str, Any] = {"_strict_response_validation": True}
CAP = 200
direct = openai.OpenAI(base_url=f"{proxy}/openai", api_key="unused", **STRICT)
azure = openai.AzureOpenAI(azure_endpoint=f"{proxy}/azure", api_key="unused", api_version="2024-10-21", **STRICT)
claude = anthropic.Anthropic(base_url=f"{proxy}/anthropic", api_key="unused", **STRICT)
vertex_claude = anthropic.AnthropicVertex(
    base_url=f"{proxy}/anthropic/v1", project_id="p", region="us", access_token="unused", **STRICT
)
google = genai.Client(api_key="unused", http_options={"base_url": f"{proxy}/gemini"})
token = Credentials("unused")  # type: ignore[no-untyped-call]
vertex = genai.Client(
    vertexai=True, project="p", location="us", credentials=token, http_options={"base_url": f"{proxy}/gemini"}
)


def chat(client: openai.OpenAI, model: str, prompt: str) -> Iterator[str]:
    create = partial(client.chat.completions.create, model=model, max_completion_tokens=CAP)
    asked: Any = [{"role": "user", "content": prompt}]
    if "stream" not in prompt:
        yield create(messages=asked).choices[0].message.content or ""
        return
    # A chunk that has only usage, which this client did not ask for, would have no choice to read.
    stream: Any = create(messages=asked, stream=True)
    yield from (chunk.choices[0].delta.content or "" for chunk in stream)


def responses(prompt: str) -> Iterator[str]:
    tools: Any = [{"type": "web_search"}] if "search" in prompt else []
    create = partial(direct.responses.create, model="gpt-5", input=prompt, max_output_tokens=CAP, tools=tools)
    if "stream" not in prompt:
        yield create().output_text
        return
    stream: Any = create(stream=True)
    yield from (event.delta for event in stream if event.type == "response.output_text.delta")


def embeddings(prompt: str) -> Iterator[str]:
    yield str(
        direct.embeddings.create(model="text-embedding-3-large", input=prompt, encoding_format="float")
        .data[0]
        .embedding
    )


def messages(client: Any, prompt: str) -> Iterator[str]:
    tools = [{"type": "web_search_20250305", "name": "web_search"}] if "search" in prompt else []
    asked = {"model": "claude-sonnet-4-6", "max_tokens": CAP, "messages": [{"role": "user", "content": prompt}]}
    if "stream" not in prompt:
        yield client.messages.create(**asked, tools=tools).content[0].text
        return
    with client.messages.stream(**asked, tools=tools) as stream:
        yield from stream.text_stream


def gemini(client: genai.Client, prompt: str) -> Iterator[str]:
    config: Any = {"max_output_tokens": CAP, "tools": [{"google_search": {}}] if "search" in prompt else None}
    asked: Any = {"model": "gemini-2.5-flash", "contents": prompt, "config": config}
    streams = "stream" in prompt
    replies = client.models.generate_content_stream(**asked) if streams else [client.models.generate_content(**asked)]
    yield from (reply.text or "" for reply in replies)


WAYS: dict[str, Callable[[str], Iterator[str]]] = {
    "chat": partial(chat, direct, "gpt-5"),
    "azure": partial(chat, azure, "prod-chat"),
    "responses": responses,
    "embeddings": embeddings,
    "claude": partial(messages, claude),
    "vertex-claude": partial(messages, vertex_claude),
    "gemini": partial(gemini, google),
    "vertex-gemini": partial(gemini, vertex),
}

for line in sys.stdin:
    text = ""
    try:
        for number, piece in enumerate(WAYS[line.split()[0]](line.strip())):
            text += piece
            # The server sends nothing more until this has arrived.
            if number == 0 and " hold" in line:
                urllib.request.urlopen(release).close()
    except (openai.APIError, anthropic.APIError, genai.errors.APIError) as error:
        text += f"{type(error).__name__}: {error}"
    print(text.replace("\n", " "), flush=True)
