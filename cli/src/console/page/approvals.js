// The inbox of calls that wait for a person.

import { badge, card, confirm, empty, h, heading, loaded, table } from "./dom.js";
import { duration, moment } from "./model.js";
import { post, use } from "./server.js";

const TONES = { Approved: "good", Used: "good", Denied: "bad" };
const MAX_DECIDED = 50;
const MAX_INDENT = 12;

const isWaiting = ({ spec, status }) => !spec.decision && (status.phase ?? "Pending") === "Pending";
const agentOf = ({ namespace, spec }) => `${namespace}/${spec.request.agent}`;

export const waiting = (approvals) => approvals.filter(isWaiting).sort((a, b) => a.created.localeCompare(b.created));

/** Adds line breaks and nothing else. Parsing would round long numbers, and so show another call than the one approved. */
function indented(json) {
  let depth = 0;
  const newline = () => `\n${"  ".repeat(Math.min(MAX_INDENT, Math.max(0, depth)))}`;
  return json.replace(/"(?:[^"\\]|\\.)*"|\{\}|\[\]|[{}[\],:]/g, (token) => {
    if (token === "{" || token === "[") return token + newline(++depth);
    if (token === "}" || token === "]") return newline(--depth) + token;
    return token === "," ? token + newline() : token === ":" ? ": " : token;
  });
}

function request({ upstream, action, arguments: given }) {
  return [h("p.call", h("small", upstream, " "), h("code", action)), h("pre", indented(given))];
}

function decideButton(approval, verdict, tone) {
  const onclick = () =>
    confirm({
      title: `${verdict} this call of ${agentOf(approval)}?`,
      body: request(approval.spec.request),
      field: { label: verdict === "Deny" ? "Comment. The agent is shown it" : "Comment" },
      verb: verdict,
      tone,
      act: async (comment) => {
        await post("decide", {
          namespace: approval.namespace,
          id: approval.name,
          decision: { verdict, comment: comment || undefined },
        });
        return "Your decision is stored.";
      },
    });
  return h(`button.${tone}`, { onclick, "aria-label": `${verdict} the call of ${agentOf(approval)}` }, verdict);
}

function hold(approval) {
  const { rule, approvers, expires } = approval.spec.request;
  const left = (Date.parse(expires) - Date.now()) / 1000;
  const names = approvers.map(({ kind, name }) => `${kind} ${name}`).join(", ");
  return h(
    "article.card",
    { "data-key": approval.name },
    h("div.title", h("h2", agentOf(approval)), badge("warn", left > 0 ? `${duration(left)} left` : "Timing out")),
    h(
      "div.about",
      request(approval.spec.request),
      h(
        "div.foot",
        h(
          "dl",
          h("div", h("dt", "Held by"), h("dd", rule)),
          h("div", h("dt", "Approvers"), h("dd", names || "nobody")),
        ),
        h("div.buttons", decideButton(approval, "Deny", "bad"), decideButton(approval, "Approve", "accent")),
      ),
    ),
  );
}

function decided(approval) {
  const { spec, status } = approval;
  const phase = (status.phase ?? "Pending") === "Pending" ? "Passing it on" : status.phase;
  return h(
    "tr",
    { "data-key": approval.name },
    h("td", h("time", moment(approval.created))),
    h("td", badge(TONES[phase] ?? "quiet", phase)),
    h("td", agentOf(approval)),
    h("td.text", h("div.clamp", h("small", spec.request.upstream, " "), h("code", spec.request.action))),
    h("td.text", status.decidedBy, h("small.why", spec.decision?.comment)),
  );
}

function inbox(all) {
  const past = all.filter((approval) => !isWaiting(approval)).sort((a, b) => b.created.localeCompare(a.created));
  const held = waiting(all);
  return [
    held.length ? held.map(hold) : h("section.card", empty("No call is waiting for approval.")),
    past.length > 0 &&
      card(
        "Decided",
        null,
        table(["Held at", "Outcome", "Agent", "Call", "By"], past.slice(0, MAX_DECIDED).map(decided)),
      ),
  ];
}

export function approvals() {
  return [
    heading("Approvals", "An approval covers that exact call, once. The agent wrote its arguments."),
    loaded(use("objects/approvals"), inbox),
  ];
}
