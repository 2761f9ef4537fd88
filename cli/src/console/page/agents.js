// Every Agent: its state, trust and spending, and the button that stops it.

import { waiting } from "./approvals.js";
import { bar, gauge } from "./chart.js";
import { latest } from "./decisions.js";
import { badge, card, empty, h, heading, loaded, table } from "./dom.js";
import { killButton, killSwitches } from "./kill.js";
import { BUDGETS, fullName, link, stateOf } from "./model.js";
import { use } from "./server.js";
import { dearest, history } from "./spend.js";

const MAX_ROWS = 200;
const URGENCY = ["bad", "warn"];
let filter = "";

function tile(name, value, detail, href, tone = "") {
  return h(
    `${href ? "a" : "div"}.tile.${tone}`,
    { href },
    h("span", name),
    h("strong", value ?? "–"),
    h("small", detail),
  );
}

function tiles(all, accounts) {
  const count = (test) => all?.filter((agent) => test(stateOf(agent))).length;
  const [troubled, monitored] = [count(({ tone }) => tone === "bad"), count(({ word }) => word === "Monitor")];
  const approvals = use("objects/approvals").data;
  const held = approvals && waiting(approvals).length;
  // A parent's account includes its children's, and outlives it.
  const children = new Set(all?.filter((agent) => agent.spec.parent).map((agent) => `Agent/${fullName(agent)}`));
  const topmost = accounts?.filter(({ owner }) => owner.startsWith("Agent/") && !children.has(owner));
  const sum = (budget) => topmost && BUDGETS[budget].show(topmost.reduce((total, it) => total + it[budget].spent, 0));
  return h(
    "div.tiles",
    tile("Agents", all?.length, all && `${monitored} in Monitor mode`, link("mandates")),
    tile("In trouble", troubled, "stopped, or not ready", null, troubled ? "bad" : ""),
    tile("Waiting for approval", held, "held calls", link("approvals"), held ? "warn" : ""),
    tile("Model cost", sum("costUSD"), topmost && `${sum("tokens")} tokens in 24 hours`, link("spend")),
  );
}

function trust({ score, level, underReview }) {
  const standing = h("small", underReview ? ` ${level}, under review` : ` at ${level}`);
  return h("div.trust", h("span", score, standing), bar(score / 100, 0, underReview ? "warn" : "accent"));
}

function row(agent, accounts) {
  const { tone, word, why } = stateOf(agent);
  const { clearance, pods } = agent.status;
  const account = accounts?.find(({ owner }) => owner === `Agent/${fullName(agent)}`);
  const name = h("a", { href: link("mandates/Agent", fullName(agent)) }, h("small", `${agent.namespace}/`), agent.name);
  return h(
    "tr",
    { "data-key": fullName(agent) },
    h("th", { scope: "row" }, name),
    h("td", { title: why }, badge(tone, word), why && h("small.why.brief", why)),
    h("td", clearance),
    h("td", agent.status.trust ? trust(agent.status.trust) : h("small", "–")),
    h("td", pods && (pods.current === pods.total ? pods.total : `${pods.current} of ${pods.total} current`)),
    h("td", account ? gauge("costUSD", account.costUSD) : h("small", "–")),
    h(
      "td.end",
      h("div.buttons", h("a.button", { href: link("decisions", fullName(agent)) }, "Calls"), killButton(agent)),
    ),
  );
}

function list(all, accounts) {
  const text = (agent) => `${fullName(agent)} ${stateOf(agent).word}`.toLowerCase();
  const rank = (agent) => URGENCY.indexOf(stateOf(agent).tone) + 1 || Infinity;
  const found = all.filter((agent) => text(agent).includes(filter.trim().toLowerCase()));
  if (!found.length)
    return empty(all.length ? "No Agent matches." : "There are no Agents yet. remit init writes a first one.");
  // Rows stay where they are, unless there are too many to show those in trouble.
  const shown = found.length > MAX_ROWS ? found.toSorted((a, b) => rank(a) - rank(b)).slice(0, MAX_ROWS) : found;
  return [
    table(
      ["Agent", "State", "Clearance", "Trust", "Pods", "Model cost, 24 hours", "Actions>"],
      shown.map((agent) => row(agent, accounts)),
    ),
    found.length > MAX_ROWS &&
      empty(`${MAX_ROWS} of ${found.length} are shown, those in trouble first. Filter to find the rest.`),
  ];
}

export function agents(_, redraw) {
  const [all, usage] = [use("objects/agents"), use("usage")];
  const oninput = (event) => {
    filter = event.target.value;
    redraw();
  };
  const search = h("input", {
    type: "search",
    value: filter,
    placeholder: "Filter",
    "aria-label": "Filter agents",
    oninput,
  });
  const top = dearest(usage.data ?? []);
  return [
    heading("Agents", "Who is running, and within what bounds.", search),
    tiles(all.data, usage.data),
    h(
      "section.card",
      { "aria-label": "Agents" },
      loaded(all, (data) => list(data, usage.data)),
    ),
    killSwitches(),
    h(
      "div.pair",
      card(
        "Model cost",
        top && h("a", { href: link("spend", top.owner) }, top.owner),
        loaded(usage, () => history(top, "costUSD")),
      ),
      card("Latest decisions", h("a", { href: link("decisions") }, "See all"), latest()),
    ),
  ];
}
