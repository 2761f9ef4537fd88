// Charts, in SVG. Each says in words what it shows.

import { h } from "./dom.js";
import { BUDGETS, duration } from "./model.js";

/** The seconds that a chart may span. It takes the least that holds all of the spending. */
const SPANS = [1200, 3600, 4 * 3600, 12 * 3600];
const DAY = 86_400;
/** The ledger counts in steps of five minutes. */
const STEP = 300;
const within = (share) => Math.min(1, Math.max(0, share));
const percent = (share) => `${(100 * within(share)).toFixed(2)}%`;
const toneOf = (share) => (share >= 0.95 ? "bad" : share >= 0.8 ? "warn" : "accent");

export function bar(share, reserved, tone) {
  const part = (name, width) => h(`rect.${name}`, { width: percent(width), height: "100%" });
  return h(`svg.bar.${tone}`, { "aria-hidden": "true" }, part("reserved", share + reserved), part("filled", share));
}

/** What is spent of one budget, against its cap. */
export function gauge(budget, { spent, held, cap, rule }) {
  const { show } = BUDGETS[budget];
  if (cap == null) return h("div.gauge", h("span", show(spent), h("small", " no cap")));
  const share = cap ? spent / cap : Math.sign(spent);
  return h(
    "div.gauge",
    { title: `Set by ${rule}. Sidecars hold another ${show(held)}.` },
    h(
      "span",
      show(spent),
      h("small", ` of ${show(cap)}`),
      h(`small.share.${toneOf(share)}`, `${Math.floor(100 * share)}%`),
    ),
    bar(share, cap ? held / cap : 0, toneOf(share)),
  );
}

/** Spending as it added up over the last 24 hours. `steps` are `[second, amount]`, the oldest first. */
export function climb(budget, steps, cap) {
  const { name, show } = BUDGETS[budget];
  const [now, total] = [Date.now() / 1000, steps.reduce((sum, [, amount]) => sum + amount, 0)];
  // Beneath a far higher cap the line would lie flat on the axis.
  const showsCap = cap > 0 && total >= cap / 20;
  const top = showsCap ? Math.max(cap, total) : total || 1;
  const span = SPANS.find((seconds) => steps.length > 0 && now - steps[0][0] < seconds) ?? DAY;
  const across = (second) => 1000 * within(1 - (now - second) / span);
  let sum = 0;
  const rises = steps.map(([second, amount]) => {
    sum += amount;
    return `H${across(second)}L${across(second + STEP)} ${100 - (100 * sum) / top}`;
  });
  const line = `M0 100${rises.join("")}H1000`;
  const level = (share) => [
    h("line.grid", { x2: "100%", y1: percent(1 - share), y2: percent(1 - share) }),
    h("text", { x: -8, y: percent(1 - share), dy: 4, "text-anchor": "end" }, show(top * share)),
  ];
  const time = (back) => {
    const place = { x: percent(1 - back), y: "100%", dy: 20, "text-anchor": back ? "middle" : "end" };
    return h("text", place, back ? `${duration(back * span)} ago` : "now");
  };
  const y = percent(1 - cap / top);
  const plot = h(
    `svg.${toneOf(cap ? total / cap : 0)}`,
    {
      role: "img",
      "aria-label": `${name} rose to ${show(total)} in 24 hours${cap == null ? "" : `, against a cap of ${show(cap)}`}`,
    },
    [0, 0.5, 1].map(level),
    [1, 0.75, 0.5, 0.25, 0].map(time),
    h(
      "svg",
      { viewBox: "0 0 1000 100", preserveAspectRatio: "none" },
      h("path.area", { d: `${line}V100Z` }),
      h("path.line", { d: line }),
    ),
    showsCap && h("line.cap", { x2: "100%", y1: y, y2: y }),
    cap != null &&
      h("text.cap", { y: showsCap ? y : 0, dy: -7 }, `Cap ${show(cap)}${showsCap || !cap ? "" : ", far above"}`),
  );
  return h("div.chart", plot);
}
