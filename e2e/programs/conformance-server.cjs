// An MCP server on the official TypeScript SDK with the tools, resources and prompts that the conformance suite asks for.

const { randomUUID } = require("node:crypto");
const { Server } = require("@modelcontextprotocol/sdk/server/index.js");
const { createMcpExpressApp } = require("@modelcontextprotocol/sdk/server/express.js");
const { StreamableHTTPServerTransport } = require("@modelcontextprotocol/sdk/server/streamableHttp.js");
const { InMemoryEventStore } = require("@modelcontextprotocol/sdk/examples/shared/inMemoryEventStore.js");
const types = require("@modelcontextprotocol/sdk/types.js");

const bytes = Buffer.from("not really media").toString("base64");
const text = (value) => ({ type: "text", text: typeof value === "string" ? value : JSON.stringify(value) });
const image = { type: "image", mimeType: "image/png", data: bytes };
const embedded = (uri) => ({ type: "resource", resource: { uri, mimeType: "text/plain", text: "inside" } });
const titled = ["a", "b"].map((value) => ({ const: value, title: value.toUpperCase() }));
const choice = { type: "string", enum: ["a", "b"] };

const elicit = (properties) => async (_, extra) => {
  const params = { message: "Fill this in", requestedSchema: { type: "object", properties } };
  return [text(await extra.sendRequest({ method: "elicitation/create", params }, types.ElicitResultSchema))];
};

const notify = (method, params) => async (_, extra) => {
  for (const step of [0, 50, 100]) {
    await extra.sendNotification({ method, params: params(step, extra) });
  }
  // The SDK's client drops a progress notification that it reads together with the result.
  await extra.sendRequest({ method: "ping" }, types.EmptyResultSchema);
  return [text("done")];
};

const tools = {
  test_simple_text: () => [text("hello")],
  test_image_content: () => [image],
  test_audio_content: () => [{ type: "audio", mimeType: "audio/wav", data: bytes }],
  test_embedded_resource: () => [embedded("test://embedded-resource")],
  test_multiple_content_types: () => [text("hello"), image, embedded("test://mixed-content-resource")],
  test_error_handling: () => [text("it failed")],
  json_schema_2020_12_tool: () => [],
  test_tool_with_logging: notify("notifications/message", (step) => ({ level: "info", data: `at ${step}` })),
  test_tool_with_progress: notify("notifications/progress", (progress, extra) => ({
    progressToken: extra._meta.progressToken,
    progress,
    total: 100,
  })),
  test_reconnection: (_, extra) => {
    extra.closeSSEStream?.();
    return [text("resumed")];
  },
  test_sampling: async ({ prompt }, extra) => {
    const params = { messages: [{ role: "user", content: text(prompt) }], maxTokens: 100 };
    return [text(await extra.sendRequest({ method: "sampling/createMessage", params }, types.CreateMessageResultSchema))];
  },
  test_elicitation: elicit({ username: { type: "string" }, email: { type: "string" } }),
  test_elicitation_sep1034_defaults: elicit({
    name: { type: "string", default: "John Doe" },
    age: { type: "integer", default: 30 },
    score: { type: "number", default: 95.5 },
    status: { type: "string", enum: ["active", "inactive", "pending"], default: "active" },
    verified: { type: "boolean", default: true },
  }),
  test_elicitation_sep1330_enums: elicit({
    untitledSingle: choice,
    titledSingle: { type: "string", oneOf: titled },
    legacyEnum: { ...choice, enumNames: ["A", "B"] },
    untitledMulti: { type: "array", items: choice },
    titledMulti: { type: "array", items: { anyOf: titled } },
  }),
};

const inputSchema = {
  $schema: "https://json-schema.org/draft/2020-12/schema",
  type: "object",
  $defs: { address: { type: "object" } },
  properties: { address: { $ref: "#/$defs/address" } },
  additionalProperties: false,
};

const prompts = {
  test_simple_prompt: () => text("hello"),
  test_prompt_with_arguments: text,
  test_prompt_with_embedded_resource: ({ resourceUri }) => embedded(resourceUri),
  test_prompt_with_image: () => image,
};

const described = (table) => Object.keys(table).map((name) => ({ name, description: name }));
const handlers = {
  ListTools: () => ({ tools: described(tools).map((tool) => ({ ...tool, inputSchema })) }),
  CallTool: async ({ name, arguments: args }, extra) => ({
    content: await tools[name](args, extra),
    isError: name === "test_error_handling",
  }),
  ListResources: () => ({ resources: [{ uri: "test://static-text", name: "text", description: "text" }] }),
  ReadResource: ({ uri }) => ({
    contents: [{ uri, mimeType: "text/plain", ...(uri.endsWith("binary") ? { blob: bytes } : { text: uri }) }],
  }),
  Subscribe: () => ({}),
  Unsubscribe: () => ({}),
  ListPrompts: () => ({ prompts: described(prompts) }),
  GetPrompt: ({ name, arguments: args }) => ({ messages: [{ role: "user", content: prompts[name](args) }] }),
  Complete: () => ({ completion: { values: [] } }),
};

const sessions = new Map();

async function openSession() {
  const capabilities = { tools: {}, resources: { subscribe: true }, prompts: {}, logging: {}, completions: {} };
  const server = new Server({ name: "conformance", version: "1" }, { capabilities });
  for (const [name, handle] of Object.entries(handlers)) {
    server.setRequestHandler(types[`${name}RequestSchema`], (request, extra) => handle(request.params, extra));
  }
  const transport = new StreamableHTTPServerTransport({
    sessionIdGenerator: randomUUID,
    eventStore: new InMemoryEventStore(),
    retryInterval: 100,
    onsessioninitialized: (id) => sessions.set(id, transport),
  });
  await server.connect(transport);
  return transport;
}

createMcpExpressApp()
  .all("/mcp", async (request, response) => {
    const transport = sessions.get(request.headers["mcp-session-id"]) ?? (await openSession());
    await transport.handleRequest(request, response, request.body);
  })
  .listen(process.env.PORT, "127.0.0.1");
