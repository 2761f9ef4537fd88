// Making and lifting KillSwitches. Both ask first.

import { badge, card, confirm, h, table } from "./dom.js";
import { condition, fullName, moment, stateOf } from "./model.js";
import { post, use } from "./server.js";

/** As `remit kill` takes it. */
function targetOf({ agent, agentNamespace, principal }) {
  if (agent) return fullName(agent);
  if (agentNamespace) return `agentnamespace:${agentNamespace}`;
  return principal ? `principal:${principal}` : "all";
}

/** For an Agent or an AgentNamespace. */
export function killButton(object) {
  const target = targetOf(object.namespace ? { agent: object } : { agentNamespace: object.name });
  const onclick = () =>
    confirm({
      title: `Kill ${target}?`,
      body: h(
        "p",
        `${object.namespace ? "This Agent and those" : "All Agents"} beneath it are stopped at once: calls are refused, `,
        "open streams are cut and new pods are rejected, until a person lifts the KillSwitch.",
      ),
      field: { label: "Reason. It is recorded, and the agents are told", required: true },
      verb: "Kill",
      tone: "bad",
      act: async (reason) => `KillSwitch/${(await post("kill", { target, reason })).killSwitch} is in place.`,
    });
  return h(
    "button.bad",
    { onclick, disabled: stateOf(object).word === "Killed", "aria-label": `Kill ${target}` },
    "Kill",
  );
}

function row(kill) {
  const target = targetOf(kill.spec.target);
  const [enforced, sidecars] = [condition(kill, "Enforced"), kill.status.sidecars];
  const onclick = () =>
    confirm({
      title: `Lift the kill of ${target}?`,
      body: h("p", "Its agents can make calls again at once. The reason for the kill was: ", h("q", kill.spec.reason)),
      verb: "Lift",
      tone: "accent",
      act: async () => {
        const { lifted } = await post("revive", { target });
        return lifted.length ? `The kill of ${target} is lifted.` : `No KillSwitch has the target ${target}.`;
      },
    });
  const standing =
    enforced?.status === "True"
      ? [
          badge("bad", "In force"),
          sidecars && h("small.why", `${sidecars.confirmed} of ${sidecars.total} sidecars confirmed`),
        ]
      : [badge("warn", "Not yet in force"), h("small.why", { title: enforced?.message }, enforced?.message)];
  return h(
    "tr",
    { "data-key": kill.name },
    h("th", { scope: "row" }, target),
    h("td", standing),
    h("td.text", kill.spec.reason),
    h("td", kill.spec.requestedBy, h("small.why", moment(kill.created))),
    h("td.end", h("button", { onclick, "aria-label": `Lift the kill of ${target}` }, "Lift")),
  );
}

/** Nothing for a user who may not list them. An Agent's own state still says that it is killed. */
export function killSwitches() {
  const kills = use("objects/kills").data ?? [];
  return (
    kills.length > 0 &&
    card("Kill switches", null, table(["Target", "State", "Reason", "By", "Actions>"], kills.map(row)))
  );
}
