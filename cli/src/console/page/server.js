// Talks to `remit console`, and keeps fresh whatever the page is showing.

const REFRESH_MS = 2000;
const RETRY_MS = 10_000;
const resources = new Map();
let redraw;

/** Takes the token out of the address bar. Session storage keeps it across a reload, for this tab and port only. */
export function takeToken() {
  const token = /^#token=([\w-]+)$/.exec(location.hash)?.[1];
  if (!token) return;
  sessionStorage.setItem("token", token);
  history.replaceState(null, "", "/");
  resources.clear();
}

async function request(path, options) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem("token")}`, "Content-Type": "application/json" };
  const response = await fetch(`/api/${path}`, { ...options, headers }).catch(() => {
    throw new Error("remit console is no longer running");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

export function get(path, query = {}) {
  const set = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return request(`${path}?${new URLSearchParams(set)}`);
}

export async function post(path, body) {
  const answer = await request(path, { method: "POST", body: JSON.stringify(body) });
  for (const resource of resources.values()) resource.due = 0;
  return answer;
}

/** `{data, error}`, loaded again for as long as each drawing asks for it. `load` is given the data before. */
export function use(key, load = () => get(key)) {
  if (!resources.has(key)) resources.set(key, { due: 0 });
  return Object.assign(resources.get(key), { load, used: true });
}

async function refresh(resource) {
  const began = Date.now();
  resource.due = Infinity;
  try {
    Object.assign(resource, { data: await resource.load(resource.data), error: null });
  } catch (error) {
    resource.error = error.message;
  }
  // A cluster that refuses, or answers slowly, is asked less often.
  resource.due = Date.now() + Math.max(resource.error ? RETRY_MS : REFRESH_MS, 4 * (Date.now() - began));
  redraw();
}

function refreshDue() {
  for (const resource of resources.values()) {
    if (resource.due <= Date.now() && !document.hidden) refresh(resource);
  }
}

/** Calls `draw` whenever data arrives, and returns a function that does so at once. */
export function follow(draw) {
  redraw = () => {
    for (const resource of resources.values()) resource.used = false;
    draw();
    for (const [key, { used }] of resources) if (!used) resources.delete(key);
    refreshDue();
  };
  setInterval(refreshDue, 250);
  return redraw;
}
