// Making elements. Strings only ever become text nodes, so no message can be markup.

const NOTICE_MS = 8000;
const drawnFrom = new WeakMap();
let noticeTimer;

export const $ = (id) => document.getElementById(id);
export const number = (value) => value.toLocaleString("en-US");
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** An element from "tag.class.class" and its children. Empty children are left out. */
export function el(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  element.append(...children.flat().filter(Boolean));
  return element;
}

export const facts = (...parts) => el("p.facts", parts.filter(Boolean).map((part) => el("span", part)));

/** The second click of a double click does nothing, as another button may be there by then. */
export function button(name, text, action) {
  const element = el(name, text);
  element.addEventListener("click", (event) => {
    if (event.detail <= 1 && element.ariaDisabled !== "true") action(element);
  });
  return element;
}

export function time(ms) {
  const date = new Date(ms);
  const today = date.toDateString() === new Date().toDateString();
  const element = el("time", date.toLocaleString("sv-SE").slice(today ? 11 : 0));
  element.title = element.dateTime = date.toISOString();
  return element;
}

/** A table's row. On a narrow screen each cell shows its column's title. */
export function row(cells) {
  const cell = ([title, content]) => {
    const element = el("td", content);
    element.dataset.title = title;
    return element;
  };
  return el("tr", Object.entries(cells).map(cell));
}

/** Draw the items. One whose key stays the same keeps its element, with its focus and selection. */
export function show(parent, items, draw, keyOf = JSON.stringify) {
  const old = new Map([...parent.children].map((child) => [drawnFrom.get(child), child]));
  const wanted = items.map((item) => {
    const key = keyOf(item);
    const child = old.get(key) ?? draw(item);
    old.delete(key);
    drawnFrom.set(child, key);
    child.update?.(item);
    return child;
  });
  for (const child of [...parent.children]) if (!wanted.includes(child)) child.remove();
  wanted.forEach((child, at) => {
    if (parent.children[at] !== child) parent.insertBefore(child, parent.children[at] ?? null);
  });
}

/** Whether someone is about to click a Replay button, which must then stay where it is. */
export const isAiming = () => document.querySelector("button.replay:hover:not([aria-disabled=true])") !== null;

export function notify(text) {
  $("notice").textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => $("notice").replaceChildren(), NOTICE_MS);
}

export function field(label, name, attributes = {}, tag = "input") {
  return el("label", label, Object.assign(el(tag), { name, ...attributes }));
}

/** Ask before an action. `act` gets the fields' values, and returns a complaint to keep it open. */
export function confirmIn({ title, text, fields = [], verb, act }) {
  const complaint = el("p.complaint");
  complaint.role = "alert";
  const cancel = Object.assign(button("button", "Cancel", () => dialog.close()), { type: "button" });
  const submit = el("button.primary", verb);
  const form = el("form", el("h2", title), el("p", text), fields, complaint, el("div.buttons", cancel, submit));
  const dialog = el("dialog.card", form);
  submit.addEventListener("click", (event) => event.detail > 1 && event.preventDefault());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    submit.disabled = true;
    complaint.textContent = (await act(Object.fromEntries(new FormData(form)))) ?? "";
    submit.disabled = false;
    if (!complaint.textContent) dialog.close();
  });
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
}
