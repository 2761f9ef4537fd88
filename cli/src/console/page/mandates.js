// The tree that mandates flow down, and where each limit of one link comes from.

import { badge, card, empty, h, heading, loaded, table } from "./dom.js";
import { killButton } from "./kill.js";
import { BUDGETS, fullName, link, stateOf } from "./model.js";
import { use } from "./server.js";

const NAMES = {
  effects: "Effects up to",
  data: "Data up to",
  callsPerMinute: "Calls a minute, each pod",
  maxResponseSize: "Largest response",
  iterations: "Model calls",
  toolCalls: "Tool calls",
  hours: "Hours",
  expires: "Expires",
  residency: "Residency",
};
const PERIODS = { perDay: "a day", perSession: "a session", perAction: "each" };
const ACCESS = ["allow", "deny"];

/** Every link by its name, with its `parent` and `children`. An AgentNamespace that cannot be read has no `object`. */
function grow(namespaces, agents) {
  const nodes = new Map();
  const node = (id) => nodes.get(id) ?? nodes.set(id, { id, name: id.split("/").at(-1), children: [] }).get(id);
  const attach = (id, object, parent) => {
    const child = Object.assign(node(id), { object });
    if (parent && !lineage(node(parent)).includes(child)) {
      child.parent = node(parent);
      child.parent.children.push(child);
    }
  };
  const names = new Set(agents.map(fullName));
  for (const agent of agents) {
    const parent = `${agent.namespace}/${agent.spec.parent ?? ""}`;
    attach(
      `Agent/${fullName(agent)}`,
      agent,
      names.has(parent) ? `Agent/${parent}` : `AgentNamespace/${agent.namespace}`,
    );
  }
  for (const each of namespaces) {
    attach(`AgentNamespace/${each.name}`, each, each.spec.parent && `AgentNamespace/${each.spec.parent}`);
  }
  return nodes;
}

const lineage = (node) => (node.parent ? [...lineage(node.parent), node] : [node]);
const kindOf = (node) => node.id.split("/")[0];

function branch(node, selected) {
  const state = node.object && stateOf(node.object);
  const label = h(
    "a",
    {
      href: link("mandates", node.id),
      "aria-current": node === selected && "true",
      tabindex: node === selected ? 0 : -1,
    },
    h(`span.mark.${kindOf(node)}`, { role: "img", "aria-label": kindOf(node) }),
    h("span.name", node.name),
    state && state.tone !== "good" && badge(state.tone, state.word),
  );
  const children = node.children.map((child) => branch(child, selected));
  return h("li", { "data-key": node.id }, label, children.length > 0 && h("ul", children));
}

function step(event) {
  const links = [...event.currentTarget.querySelectorAll("a")];
  const at = links.indexOf(event.target);
  const next = links[{ ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: links.length - 1 }[event.key]];
  if (!next) return;
  event.preventDefault();
  next.focus();
  next.click();
}

/** The object and field that set a limit, with a link if that is in the tree. */
function origin(setBy, selected) {
  const [source, field] = setBy.split(" ");
  const [kind, name] = source.split("/");
  const node = lineage(selected).find((each) => kindOf(each) === kind && each.name === name);
  const chip = h(`${node ? "a" : "span"}.source.${kind}`, { href: node && link("mandates", node.id) }, source);
  return h("td", chip, field && h("small.why.brief", { title: field }, field.replace("spec.mandate.", "")));
}

function access(limits, selected) {
  const upstreamOf = ({ field, value }) => (field === "allow" ? value.split(" ")[0] : "");
  const groups = Map.groupBy(limits, (limit) => `${limit.field} ${upstreamOf(limit)} ${limit.setBy}`);
  const row = (group) => {
    const [{ field, setBy }, upstream] = [group[0], upstreamOf(group[0])];
    const chips = group.map(({ value }) => value.slice(upstream.length).trim()).filter(Boolean);
    return h(
      "tr",
      h("th", { scope: "row" }, upstream || badge("bad", "Denied")),
      h(
        "td.text",
        h(
          "div.chips",
          chips.map((text) => h(`code.${field}`, text)),
        ),
      ),
      origin(setBy, selected),
    );
  };
  if (!limits.length) return empty("No limit is set here. Each Agent beneath it says what it may call.");
  return table(["Upstream", "Actions", "Set by"], [...groups.values()].map(row));
}

function ceiling({ field, value, setBy }, selected) {
  const [group, name, period] = field.split(".");
  const budget = group === "budget" && BUDGETS[name];
  const show = (text) => (isNaN(text) ? text : budget ? budget.show(+text) : (+text).toLocaleString("en"));
  const title =
    group === "budget" ? `${budget?.name ?? NAMES[name] ?? name}, ${PERIODS[period]}` : (NAMES[field] ?? field);
  const above = selected.parent?.object?.status.effective?.filter((limit) => limit.field === field) ?? [];
  const narrows =
    above.length === 1 && above[0].value !== value && !["hours", "residency"].includes(field) && group !== "delegation";
  return h(
    "tr",
    h("th", { scope: "row" }, title),
    h(
      "td.text",
      h("strong", show(value)),
      narrows && h("small", ` down from ${show(above[0].value)} in ${selected.parent.name}`),
    ),
    origin(setBy, selected),
  );
}

function detail(selected) {
  const { object } = selected;
  const path = lineage(selected).map((node) =>
    h("li", h(`a.source.${kindOf(node)}`, { href: link("mandates", node.id) }, node.name)),
  );
  const chain = h("ol.chain", { "aria-label": "Its chain, from the root" }, path);
  if (!object)
    return card(
      selected.id,
      null,
      empty("It does not exist, or you may not read it. Its limits show in each Agent beneath it."),
    );
  const { tone, word, why } = stateOf(object);
  const { effective = [], clearance, spiffeID, capture } = object.status;
  const facts = Object.entries({
    Principal: object.spec.principal,
    Clearance: clearance,
    Capture: capture,
    Identity: spiffeID,
  });
  const ceilings = effective.filter(({ field }) => !ACCESS.includes(field));
  return [
    card(
      selected.id,
      h("div.buttons", badge(tone, word), killButton(object)),
      h(
        "div.about",
        chain,
        why && h("p", why),
        h(
          "dl",
          facts.filter(([, value]) => value).map(([name, value]) => h("div", h("dt", name), h("dd", value))),
        ),
      ),
    ),
    card(
      "May call",
      null,
      access(
        effective.filter(({ field }) => ACCESS.includes(field)),
        selected,
      ),
    ),
    ceilings.length > 0 &&
      card(
        "Limits",
        null,
        table(
          ["Limit", "In force", "Set by"],
          ceilings.map((limit) => ceiling(limit, selected)),
        ),
      ),
  ];
}

export function mandates(id) {
  const namespaces = use("objects/namespaces");
  const show = (agents) => {
    const nodes = grow(namespaces.data ?? [], agents);
    const roots = [...nodes.values()].filter((node) => !node.parent);
    const selected = nodes.get(id) ?? nodes.values().next().value;
    if (!selected) return empty("There are no Agents or AgentNamespaces yet.");
    const tree = h(
      "ul",
      { onkeydown: step },
      roots.map((root) => branch(root, selected)),
    );
    return h("div.split", h("nav.card.tree", { "aria-label": "Mandate tree" }, tree), h("div.stack", detail(selected)));
  };
  return [
    heading("Mandates", "A mandate only narrows on its way down. Each limit names the object that set it."),
    loaded(use("objects/agents"), show),
  ];
}
