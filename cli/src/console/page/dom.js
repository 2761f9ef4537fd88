// Builds elements. A string only ever becomes a text node, never markup.

const SVG = new Set(["svg", "path", "rect", "line", "text"]);
const HANDLERS = ["onclick", "oninput", "onchange", "onkeydown"];

/** `h("a.chip", {href}, "text")`. The attributes may be left out, and so may children that are false or null. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (value != null && value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

/** Makes an element like `wanted` in place, so that a refresh keeps focus, selection and what was typed. */
export function morph(element, wanted) {
  if (element.nodeType === Node.TEXT_NODE) {
    if (element.data !== wanted.data) element.data = wanted.data;
    return;
  }
  for (const name of element.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) element.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (element.getAttribute(name) !== value) element.setAttribute(name, value);
  }
  for (const name of HANDLERS) element[name] = wanted[name];

  const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const spare = Map.groupBy(element.childNodes, identity);
  const children = [...wanted.childNodes].map((child) => {
    const old = spare.get(identity(child))?.shift();
    if (old) morph(old, child);
    return old ?? child;
  });
  for (const unused of [...spare.values()].flat()) unused.remove();
  let next = element.firstChild;
  for (const child of children) {
    if (child === next) next = next.nextSibling;
    else element.insertBefore(child, next);
  }
}

export const badge = (tone, text) => h(`span.badge.${tone}`, text);

export const heading = (title, about, ...tools) =>
  h("div.heading", h("div", h("h1", title), h("p", about)), h("div.tools", tools));

export const card = (title, aside, ...body) =>
  h("section.card", { "data-key": title }, h("div.title", h("h2", title), aside), body);

export const empty = (text) => h("p.empty", text);

/** A column's name may end in `>` for one that is set flush right. */
export function table(columns, rows) {
  const header = (name) => h(name.endsWith(">") ? "th.end" : "th", { scope: "col" }, name.replace(">", ""));
  return h("div.scroll", h("table", h("thead", h("tr", columns.map(header))), h("tbody", rows)));
}

/** What `show` makes of a resource's data, or why there is none. Data that is out of date says so. */
export function loaded({ data, error }, show) {
  const problem = error && h("p.problem", { role: "alert" }, data ? `Not up to date: ${error}` : error);
  return [problem, data ? show(data) : !error && empty("Loading…")];
}

let toastTimer;

export function toast(text) {
  const element = document.getElementById("toast");
  element.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => element.replaceChildren(), 6000);
}

/** Asks before acting. `act` gets what was typed in `field`; if it fails, the dialog stays and says why. */
export function confirm({ title, body, field, verb, tone, act }) {
  const input = field && h("input", { required: field.required, maxlength: 1024, autocomplete: "off", autofocus: "" });
  const problem = h("p.problem", { role: "alert" });
  const submit = h(`button.solid.${tone}`, verb);
  const onsubmit = async (event) => {
    event.preventDefault();
    submit.disabled = true;
    try {
      toast(await act(input?.value.trim()));
      dialog.close();
    } catch (error) {
      problem.textContent = error.message;
      submit.disabled = false;
    }
  };
  // The Enter that opened the question, if it is held down, must not answer it too.
  const onkeydown = (event) => {
    if (event.repeat && event.key === "Enter") event.preventDefault();
  };
  const cancel = h("button", { type: "button", autofocus: !field && "", onclick: () => dialog.close() }, "Cancel");
  const form = h(
    "form",
    { onsubmit, onkeydown },
    h("h2", { id: "question" }, title),
    body,
    field && h("label", field.label, input),
    problem,
    h("div.buttons", cancel, submit),
  );
  const dialog = h("dialog", { "aria-labelledby": "question", onclose: () => dialog.remove() }, form);
  document.body.append(dialog);
  dialog.showModal();
}
