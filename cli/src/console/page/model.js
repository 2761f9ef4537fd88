// How Remit's objects and amounts read to a person.

export const fullName = (agent) => `${agent.namespace}/${agent.name}`;

export const link = (...parts) =>
  `#/${parts
    .flatMap((part) => part.split("/"))
    .map(encodeURIComponent)
    .join("/")}`;

export const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export const condition = (object, type) => object.status.conditions?.find((each) => each.type === type);

/** The one thing to know about an Agent or AgentNamespace: a tone, a word, and why. */
export function stateOf(object) {
  const [ready, halted, narrowed] = ["Ready", "Halted", "Narrowed"].map((type) => condition(object, type));
  if (ready?.reason === "Killed") return { tone: "bad", word: "Killed", why: ready.message };
  if (object.status.trust?.suspended) return { tone: "bad", word: "Suspended", why: "Its principal can reinstate it." };
  if (!ready || object.status.observedGeneration !== object.generation) return { tone: "quiet", word: "Updating" };
  if (ready.status !== "True") return { tone: "bad", word: "Not ready", why: ready.message };
  if (halted?.status === "True") return { tone: "bad", word: "Halted", why: halted.message };
  if (object.status.mode === "Monitor") return { tone: "info", word: "Monitor" };
  if (narrowed?.status === "True") return { tone: "warn", word: "Narrowed", why: narrowed.message };
  return { tone: "good", word: "Enforced" };
}

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

function dollars(amount) {
  const digits =
    amount > 0 && amount < 0.1
      ? { maximumSignificantDigits: 2 }
      : { trailingZeroDisplay: "stripIfInteger", minimumFractionDigits: 2, maximumFractionDigits: 2 };
  return `$${amount.toLocaleString("en", digits)}`;
}

export function duration(seconds) {
  if (seconds < 60) return `${Math.round(seconds)}s`;
  const minutes = Math.floor(seconds / 60);
  return minutes < 60 ? `${minutes}m` : `${Math.floor(minutes / 60)}h${minutes % 60 ? ` ${minutes % 60}m` : ""}`;
}

/** By their field in a mandate's budget. */
export const BUDGETS = {
  costUSD: { name: "Model cost", show: dollars },
  tokens: { name: "Tokens", show: compact.format },
  paymentsUSD: { name: "Payments", show: dollars },
  wallClock: { name: "Running time", show: duration },
  sessions: { name: "Sessions", show: compact.format },
};

/** The hour today, or else the day too. */
export function moment(text) {
  const time = new Date(text);
  const day = time.toDateString() === new Date().toDateString() ? {} : { month: "short", day: "numeric" };
  return time.toLocaleString("en-GB", { ...day, hour: "2-digit", minute: "2-digit", second: "2-digit" });
}
