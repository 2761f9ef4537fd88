// Uses `remit console` in headless Chromium, by keyboard alone, while the pod `probe` makes calls.
//
//   console.cjs '{"admin": URL, "viewer": URL, "namespace": NAME, "api": URL, "models": URL}'
//
// With SCREENSHOTS set to a folder, it leaves a picture of each view there, in light and dark.

const assert = require("node:assert/strict");
const { execFile, execFileSync } = require("node:child_process");
const { once } = require("node:events");
const http = require("node:http");
const axe = require("axe-core");
const { chromium } = require("playwright-core");

const { admin, viewer, namespace, api, models } = JSON.parse(process.argv[2]);
const agent = `${namespace}/probe`;
const MARKUP = "<img/src/onerror=alert(1)>";
const faults = [];

const kubectl = (...args) => execFileSync("kubectl", args, { encoding: "utf8" });
const kills = () =>
  JSON.parse(kubectl("get", "killswitches", "-o", "json")).items.filter(
    (kill) => kill.spec.target.agent?.namespace === namespace,
  );

/** Whether the agent's call passes. */
function call(url, body) {
  const post = body ? ["--header", "Content-Type: application/json", "--post-data", body] : [];
  const command = ["exec", "-n", namespace, "probe", "-c", "agent", "--", "wget", "-qO-", ...post, url];
  return new Promise((resolve) => execFile("kubectl", command, (error) => resolve(!error)));
}

async function open(browser, url) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
  page.setDefaultTimeout(180_000);
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", () => faults.push("a script ran"));
  page.on("console", (message) => /Content.Security.Policy/.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(new URL(url).origin) || faults.push(request.url()));
  await page.goto(url);
  return page;
}

/** Waits for one element of a kind that holds all of these texts. */
const see = (page, selector, ...texts) =>
  texts
    .reduce((found, hasText) => found.filter({ hasText }), page.locator(selector))
    .first()
    .waitFor();

async function tabTo(page, role, name) {
  // The tree has one tab stop, and other tests' Agents in it have the same name.
  const stops = page.getByRole(role, { name, exact: true }).and(page.locator(':not([tabindex="-1"])'));
  const target = await stops.first().elementHandle();
  for (let presses = 0; !(await target.evaluate((element) => element === document.activeElement)); presses++) {
    assert(presses < 200, `Tab does not reach ${name}`);
    await page.keyboard.press("Tab");
  }
}

async function press(page, role, name) {
  await tabTo(page, role, name);
  await page.keyboard.press("Enter");
}

async function answer(page, text) {
  await page.getByRole("dialog").waitFor();
  await page.keyboard.type(text);
  await page.keyboard.press("Enter");
}

/** Holds the view to WCAG A and AA, in light and dark. */
async function inspect(page, name) {
  if (await page.evaluate(() => !window.axe)) await page.evaluate(axe.source);
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    const runOnly = colorScheme === "dark" ? ["color-contrast"] : ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa"];
    const { violations } = await page.evaluate((options) => axe.run(options), { runOnly, preload: false });
    assert.deepEqual(
      violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id}: ${html}`)),
      [],
      `${name}, ${colorScheme}`,
    );
    if (process.env.SCREENSHOTS)
      await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${colorScheme}.png` });
  }
}

async function read(page) {
  assert(await call(`${api}/ping`));
  assert(await call(`${models}/chat/completions`, '{"model":"gpt-5","messages":[],"max_tokens":2000}'));
  assert(await call(`${api}/refunds`, '{"sum":12.5}'));
  assert(!page.url().includes("token"));
  await page.keyboard.press("/");
  await page.keyboard.type(namespace);
  await see(page, "tbody tr", agent, "Enforced", "L2", "$0.021 of $0.10");
  await see(page, "tbody tr .trust", /^\d+ at L2$/);
  await inspect(page, "agents");

  await press(page, "link", agent);
  await see(page, "tbody tr", "api", "GET /ping", "Agent/probe");
  await see(page, "tbody tr", "Calls a minute", "90", `AgentNamespace/${namespace}`);
  await see(page, "tbody tr", "Model cost, a day", `$0.10 down from $20 in ${namespace}`, "Agent/probe");
  await see(page, "tbody tr", "Tokens, a day", "100M", "Clearance/L2");
  await inspect(page, "mandates");
  await tabTo(page, "link", "Agent probe");
  await page.keyboard.press("ArrowUp");
  await see(page, "h2", `AgentNamespace/${namespace}`);

  await page.keyboard.press("3");
  await press(page, "link", `Agent/${agent}`);
  await page.getByRole("img", { name: "Model cost rose to $0.021 in 24 hours, against a cap of $0.10" }).waitFor();
  await see(page, "tbody tr", `AgentNamespace/${namespace}`, "$0.021 of $20");
  await see(page, "tbody tr", `Agent/${agent}`, "$12.50 of $500");
  await see(page, "tbody tr", /^Principal\/ops–+\$/);
  await inspect(page, "spend");
}

async function search(page) {
  await page.keyboard.press("/");
  await page.keyboard.type(namespace);
  await see(page, "tbody tr", "Allowed", agent, "GET /ping");
  // This call is made after the view has loaded, and the agent names its model.
  assert(!(await call(`${models}/chat/completions`, JSON.stringify({ model: MARKUP, messages: [] }))));
  assert(!(await call(`${api}/admin`)));
  await see(page, "tbody tr", "Refused", agent, "GET /admin", "NotGranted", "Agent/probe spec.mandate.allow");
  await see(page, "tbody tr", "Refused", agent, MARKUP);
  await inspect(page, "decisions");
  await page.keyboard.type(" admin");
  await see(page, ".empty", /^1 decision\b/);
  await press(page, "button", "Record");
  await see(page, "pre", '"errorCode": "AIP-E001"');
  await press(page, "button", "Allowed");
  await see(page, ".empty", /^0 decisions/);
}

async function decide(page) {
  await page.keyboard.press("5");
  for (const [verdict, passes] of [
    ["Deny", false],
    ["Approve", true],
  ]) {
    const note = `{"id":12345678901234567890,"text":"${MARKUP}\u202e${verdict}"}`;
    const held = call(`${api}/notes`, note);
    await see(page, "article", agent, '"id": 12345678901234567890', `${MARKUP}\\u202e${verdict}`);
    assert.equal(await page.locator("main img").count(), 0);
    if (passes) await inspect(page, "approvals");
    // A key that is held down repeats, and must not answer the question that it opened.
    await tabTo(page, "button", `${verdict} the call of ${agent}`);
    for (const move of ["down", "down", "up"]) await page.keyboard[move]("Enter");
    await answer(page, `${verdict} it.`);
    await see(page, "tbody tr", agent, passes ? /Approved|Used/ : "Denied", "admin", `${verdict} it.`);
    // On a slow machine the call has stopped waiting, and the approval covers it when it is sent again.
    assert.equal((await held) || (passes && (await call(`${api}/notes`, note))), passes);
  }
}

async function kill(page) {
  await page.keyboard.press("1");
  await press(page, "button", `Kill ${agent}`);
  await answer(page, "");
  await inspect(page, "kill");
  await page.keyboard.press("Escape");
  assert.deepEqual(kills(), []);
  assert(await call(`${api}/ping`));

  await press(page, "button", `Kill ${agent}`);
  await answer(page, MARKUP);
  await see(page, "tbody tr", agent, "1 of 1 sidecars confirmed", MARKUP, "admin");
  await see(page, "tbody tr", agent, "Killed");
  assert(!(await call(`${api}/ping`)));
  await press(page, "button", `Lift the kill of ${agent}`);
  await press(page, "button", "Lift");
  await see(page, "#toast", "is lifted");
  while (!(await call(`${api}/ping`)));
}

async function withFewRights(page) {
  await see(page, "header", `viewer@acme.example in ${namespace}`);
  await press(page, "button", `Kill ${agent}`);
  await answer(page, "I may only look.");
  await see(page, "dialog [role=alert]", "forbidden", "viewer@acme.example");
  assert.deepEqual(kills(), []);
  await press(page, "button", "Cancel");
  await page.keyboard.press("2");
  await see(page, "tbody tr", "Calls a minute", "90", `AgentNamespace/${namespace}`);
  await page.keyboard.press("4");
  await see(page, "[role=alert]", "cannot get a token", "forbidden");
}

/** Another site on this machine gets nothing, even if it has learned the token. */
async function fromAnotherPage(browser) {
  const site = http.createServer((_, response) => response.end("another site")).listen(0, "127.0.0.1");
  await once(site, "listening");
  const page = await browser.newPage();
  await page.goto(`http://127.0.0.1:${site.address().port}`);
  const { origin, hash } = new URL(admin);
  const outcome = await page.evaluate(
    async ({ origin, token, body }) => {
      await fetch(`${origin}/api/kill`, { method: "POST", mode: "no-cors", body }).catch(() => {});
      const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
      return fetch(`${origin}/api/kill`, { method: "POST", headers, body }).then(
        () => "answered",
        () => "refused",
      );
    },
    { origin, token: hash.split("=")[1], body: JSON.stringify({ target: agent, reason: "From another site." }) },
  );
  site.close();
  assert.deepEqual([outcome, kills()], ["refused", []]);
  await page.goto(origin);
  await see(page, "main", "Not connected", "the link that remit console printed");
}

async function main() {
  const browser = await chromium.launch({
    executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    chromiumSandbox: process.getuid() !== 0,
    args: ["--disable-gpu", "--disable-quic"],
  });
  try {
    const page = await open(browser, admin);
    for (const step of [read, search, decide, kill]) await step(page);
    await page.close();
    await withFewRights(await open(browser, viewer));
    await fromAnotherPage(browser);
    assert.deepEqual(faults, []);
  } catch (error) {
    for (const page of browser.contexts().flatMap((context) => context.pages()))
      console.error(await page.innerText("body"));
    console.error(faults);
    throw error;
  } finally {
    await browser.close();
  }
}

main();
