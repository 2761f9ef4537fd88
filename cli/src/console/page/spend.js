// What each account has spent in the last 24 hours, against its caps.

import { climb, gauge } from "./chart.js";
import { card, empty, h, heading, loaded, table } from "./dom.js";
import { BUDGETS, link } from "./model.js";
import { get, use } from "./server.js";

const NOTHING = "Nothing was spent in the last 24 hours.";
const MAX_ROWS = 200;

const fullness = (account) =>
  Math.max(...Object.keys(BUDGETS).map((it) => (account[it]?.cap ? account[it].spent / account[it].cap : 0)));

/** The account that has spent most on models, of those with a cap on that. */
export function dearest(accounts) {
  const cost = ({ costUSD }) => (costUSD.cap == null ? -1 : costUSD.spent);
  return accounts.toSorted((a, b) => cost(b) - cost(a))[0];
}

export function history(account, budget) {
  if (!account) return empty(NOTHING);
  const timeline = use(`timeline ${account.owner}`, () => get("timeline", { owner: account.owner }));
  const steps = (all) => all.map((step) => [Date.parse(step.start) / 1000, step[budget]]);
  return loaded(timeline, (all) => climb(budget, steps(all), account[budget].cap));
}

/** A principal's account counts only payments, so it has no model use to show or to chart. */
const onlyPays = ({ owner }) => owner.startsWith("Principal/");

function name({ owner }) {
  const [kind] = owner.split("/");
  return onlyPays({ owner }) ? h("span.source", owner) : h(`a.source.${kind}`, { href: link("spend", owner) }, owner);
}

function accounts(all, owner) {
  const selected = all.find((account) => account.owner === owner) ?? dearest(all);
  if (!selected) return h("section.card", empty(NOTHING));
  const budgets = Object.keys(BUDGETS).filter((budget) =>
    all.some((account) => account[budget]?.spent > 0 && (budget.endsWith("USD") || account[budget].cap != null)),
  );
  const chart = (budget) => {
    const { rule } = selected[budget];
    return card(
      `${BUDGETS[budget].name} of ${selected.owner}`,
      null,
      history(selected, budget),
      h("p.caption", rule ? `The cap is set by ${rule}` : "No cap is set here."),
    );
  };
  const counts = (account, budget) => account[budget] && (budget === "paymentsUSD" || !onlyPays(account));
  const row = (account) =>
    h(
      "tr",
      { "data-key": account.owner, "aria-current": account === selected && "true" },
      h("th", { scope: "row" }, name(account)),
      budgets.map((budget) => h("td", counts(account, budget) ? gauge(budget, account[budget]) : h("small", "–"))),
    );
  const rows = all
    .toSorted((a, b) => fullness(b) - fullness(a))
    .slice(0, MAX_ROWS)
    .map(row);
  const order = all.length > MAX_ROWS ? `The ${MAX_ROWS} nearest to a cap` : "Nearest to a cap first";
  return [
    h("div.pair", ["costUSD", "tokens"].map(chart)),
    card("Accounts", h("small", order), table(["Account", ...budgets.map((budget) => BUDGETS[budget].name)], rows)),
  ];
}

export function spend(owner) {
  return [
    heading("Spend", "The last 24 hours. A cap is shared by everything beneath the object that sets it."),
    loaded(use("usage"), (all) => accounts(all, owner)),
  ];
}
