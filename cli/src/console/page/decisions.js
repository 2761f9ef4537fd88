// Decisions as they are made, with search.

import { badge, empty, h, heading, loaded, table } from "./dom.js";
import { BUDGETS, link, moment, plural } from "./model.js";
import { get, use } from "./server.js";

const MAX_ROWS = 200;
const TYPING_MS = 250;
const VERDICTS = {
  allowed: ["good", "Allowed"],
  refused: ["bad", "Refused"],
  monitored: ["info", "Would refuse"],
  held: ["warn", "Held"],
};
const search = { words: "", verdict: "" };
let isPaused = false;
let opened;
let typing;

function verdictOf({ decision, monitored }) {
  const verdict = { DENY: "refused", HOLD: "held" }[decision] ?? (monitored ? "monitored" : "allowed");
  return badge(...VERDICTS[verdict]);
}

/** The newest matches, and then each that arrives. */
function feed(question, canPause) {
  return use(`decisions ${JSON.stringify(question)}`, async (before) => {
    if (before && canPause && isPaused) return before;
    const found = await get("decisions", { ...question, after: before?.cursor });
    // After falling far behind, start again from the newest.
    if (before && found.more) return get("decisions", question);
    const byId = new Map([...found.records, ...(before?.records ?? [])].map((record) => [record.eventId, record]));
    const records = [...byId.values()].sort((a, b) => Date.parse(b.ts) - Date.parse(a.ts));
    return {
      records: records.slice(0, MAX_ROWS),
      cursor: found.cursor,
      more: (before ?? found).more || records.length > MAX_ROWS,
    };
  });
}

function call({ upstream, host, tool, inbound }) {
  const place = inbound ? `from ${inbound.caller ?? inbound.from}` : (host ?? upstream);
  return [h("small", place, " "), h("code", tool)];
}

/** A model call's charge is a record of its own, and is shown with the call. */
function withCharges(records) {
  const ids = new Set(records.map((record) => record.eventId));
  const charges = records.filter((it) => it.usage && !it.reason && !it.dlp.length && ids.has(it.follows));
  const byCall = new Map(charges.map((charge) => [charge.follows, charge.usage]));
  return records
    .filter((it) => !charges.includes(it))
    .map((record) => [record, record.usage ?? byCall.get(record.eventId)]);
}

function why({ reason, rule, dlp }, usage) {
  if (reason) return [reason, rule && h("small.why", { title: rule }, rule)];
  if (usage && !dlp.length) return h("small", `Charged ${BUDGETS.costUSD.show(usage.microUSD / 1e6)}`);
  return dlp.length > 0 && h("small", `DLP: ${dlp.map((match) => match.rule).join(", ")}`);
}

function rows([record, usage], redraw) {
  const isOpen = opened === record.eventId;
  const onclick = () => {
    opened = isOpen ? null : record.eventId;
    redraw();
  };
  return [
    h(
      "tr",
      { "data-key": record.eventId },
      h("td", h("time", { datetime: record.ts }, moment(record.ts))),
      h("td", verdictOf(record)),
      h("td", h("a", { href: link("decisions", record.agent) }, record.agent)),
      h("td.text", h("div.clamp", call(record))),
      h("td", why(record, usage)),
      h("td.end", h("button", { onclick, "aria-expanded": String(isOpen) }, "Record")),
    ),
    isOpen &&
      h("tr", { "data-key": "record" }, h("td.text", { colspan: 6 }, h("pre", JSON.stringify(record, null, 2)))),
  ];
}

export function latest() {
  const item = (record) =>
    h(
      "li",
      { "data-key": record.eventId },
      verdictOf(record),
      h("span", { title: record.agent }, record.agent.split("/").at(-1), " ", call(record)),
      h("time", moment(record.ts)),
    );
  const show = ({ records }) => {
    const calls = withCharges(records)
      .slice(0, 6)
      .map(([record]) => record);
    return calls.length ? h("ul.latest", calls.map(item)) : empty("No call has been made yet.");
  };
  return loaded(feed({}, false), show);
}

export function decisions(agent, redraw) {
  const set = (change) => {
    Object.assign(search, change);
    redraw();
  };
  const oninput = ({ target }) => {
    clearTimeout(typing);
    typing = setTimeout(() => set({ words: target.value }), TYPING_MS);
  };
  const pause = () => {
    isPaused = !isPaused;
    redraw();
  };
  const choice = ([verdict, [, name]]) =>
    h("button", { "aria-pressed": String(search.verdict === verdict), onclick: () => set({ verdict }) }, name);
  const show = ({ records, more }) => [
    records.length > 0 &&
      table(
        ["Time", "Verdict", "Agent", "Call", "Why", "More>"],
        withCharges(records).map((call) => rows(call, redraw)),
      ),
    empty(
      `${plural(withCharges(records).length, "decision")}${more ? " among the newest records. remit audit search goes further back." : "."}`,
    ),
  ];
  return [
    heading(
      "Decisions",
      "Every call that a sidecar judged, the newest first.",
      badge(isPaused ? "quiet" : "good", isPaused ? "Paused" : "Live"),
      h("button", { onclick: pause }, isPaused ? "Resume" : "Pause"),
    ),
    h(
      "div.filters",
      { role: "search" },
      h("input", {
        type: "search",
        value: search.words,
        maxlength: 512,
        placeholder: "Agent, action, reason, rule or event ID",
        "aria-label": "Search decisions",
        oninput,
      }),
      agent && h("a.button", { href: link("decisions"), "aria-label": `Stop showing only ${agent}` }, `${agent} ✕`),
      h(
        "div.choices",
        { role: "group", "aria-label": "Verdict" },
        Object.entries({ "": ["", "All"], ...VERDICTS }).map(choice),
      ),
    ),
    h("section.card", { "aria-label": "Decisions" }, loaded(feed({ ...search, agent }, true), show)),
  ];
}
