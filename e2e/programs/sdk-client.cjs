// Does with the official TypeScript SDK what sdk_client.py does with the Python one.

const { Client } = require("@modelcontextprotocol/sdk/client/index.js");
const { SSEClientTransport } = require("@modelcontextprotocol/sdk/client/sse.js");
const { StdioClientTransport } = require("@modelcontextprotocol/sdk/client/stdio.js");
const { StreamableHTTPClientTransport } = require("@modelcontextprotocol/sdk/client/streamableHttp.js");
const { CreateMessageRequestSchema } = require("@modelcontextprotocol/sdk/types.js");

const [kind, target, ...args] = process.argv.slice(2);
const transports = {
  stdio: () => new StdioClientTransport({ command: target, args }),
  http: () => new StreamableHTTPClientTransport(new URL(target)),
  sse: () => new SSEClientTransport(new URL(target)),
};
const textOf = (result) => result.content.map((part) => part.text ?? "").join("");
const refused = (error) => error.code;

async function main() {
  const client = new Client({ name: "test", version: "1" }, { capabilities: { sampling: {} } });
  const sample = { model: "test", role: "assistant", content: { type: "text", text: "a sample" } };
  client.setRequestHandler(CreateMessageRequestSchema, () => sample);
  await client.connect(transports[kind]());
  const call = (name, args, options) => client.callTool({ name, arguments: args }, undefined, options);

  const seen = { progress: 0 };
  seen.echo = textOf(await call("echo", { message: "héllo 😀" }));
  seen.tools = (await client.listTools()).tools.map((tool) => tool.name).sort();
  seen.ungranted = await call("get-sum", { a: 1, b: 2 }).then(textOf, refused);
  seen.badArgument = await call("echo", { message: "x".repeat(50) }).then(textOf, refused);
  const weather = await call("get-structured-content", { location: "Chicago" });
  seen.weather = [JSON.parse(textOf(weather)).conditions, weather.structuredContent.conditions];
  await call("trigger-long-running-operation", { duration: 1, steps: 4 }, { onprogress: () => (seen.progress += 1) });
  seen.sampled = textOf(await call("trigger-sampling-request", { prompt: "hi" })).includes("a sample");
  seen.prompt = (await client.getPrompt({ name: "simple-prompt" })).messages.length;
  seen.resources = await client.listResources().then(() => "listed", refused);

  // A task's result arrives by another method than the call that began it.
  const research = { name: "simulate-research-query", arguments: { topic: "rain" } };
  for await (const message of client.experimental.tasks.callToolStream(research, undefined, { task: {} })) {
    if (message.type === "error") throw message.error;
    if (message.type === "result") seen.task = textOf(message.result).split("\n")[0];
  }
  console.log(JSON.stringify(seen));
  await client.close();
}

main();
