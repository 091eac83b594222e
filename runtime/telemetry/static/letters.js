// Dead letters and parked messages. Nothing here moves by itself: a new group goes to the end,
// and a group's messages stay as they were read until someone turns the page.

import { $, button, confirmIn, el, facts, field, isAiming, notify, number, plural, show, time } from "./elements.js";
import { act, ask } from "./server.js";

const PAGE = 50;
const known = new Map();

const replaying = ({ replayed }) => (replayed ? `Replaying ${plural(replayed, "message")}` : "It is no longer there.");

export function folded(title, text, open = false) {
  return Object.assign(el("details", el("summary", title), el("pre", text)), { open });
}

export function link(id) {
  if (!id) return el("span.muted", "no ID");
  return Object.assign(el("a.link", id), { href: `#${new URLSearchParams({ q: id })}` });
}

async function replayOne(item, element) {
  element.ariaDisabled = "true";
  element.textContent = "Replaying";
  const { answer, refusal } = await act("replay", { kind: item.kind, id: item.id }, replaying);
  if (refusal) notify(`The replay was refused: ${refusal}`);
  element.textContent = answer ? (answer.replayed ? "Replayed" : "Gone") : refusal ? "Replay" : "Result unknown";
  element.ariaDisabled = String(!refusal);
}

function edit(item, edited) {
  confirmIn({
    title: `Edit ${item.id}`,
    text: "Only this app sees the new payload, once you replay the message. The first bytes are kept.",
    fields: [field("Payload, as JSON", "json", { value: item.draft, rows: 10, required: true }, "textarea")],
    verb: "Save",
    async act({ json }) {
      const { answer, refusal } = await act("edit", { kind: item.kind, id: item.id, json }, () => "Edited");
      if (answer) edited.replaceChildren(folded("Edited to", (item.draft = json), true));
      return refusal;
    },
  });
}

/** A dead letter, a parked message, or one that waits for its next try. */
export function letter(item, { alone = false } = {}) {
  const edited = el("div", item.edit && folded("Edited to", item.edit, alone));
  const replay = button("button.replay", "Replay", (element) => replayOne(item, element));
  replay.ariaDescription = item.id;
  const mend = item.direction === "receive" && button("button", "Edit", () => edit(item, edited));
  const state = item.parked ? ["dropped", "parked"] : item.dead ? ["failed", "dead letter"] : ["retrying", "waiting"];
  return el(
    "article.card.work",
    el(
      "div.title",
      alone ? el("h3", item.kind, " ", el(`span.tag.${state[0]}`, state[1])) : link(item.id),
      facts(
        alone && item.stage && `${item.direction}, at ${item.stage}`,
        item.sender && `from ${item.sender}`,
        !item.parked && `${item.attempts} ${item.attempts === 1 ? "try" : "tries"}`,
        item.dead ? time(item.at_ms) : item.due_ms && ["next at ", time(item.due_ms)],
      ),
      item.dead && el("div.buttons", mend, replay),
    ),
    item.error && el("p.error", item.error),
    alone && item.cure && el("p.cure", item.cure),
    item.card && folded("Its sender's card: trust it only if you know who sent this", item.card, alone),
    folded("Message", item.text, alone),
    edited,
  );
}

function replayMany(which, count) {
  confirmIn({
    title: `Replay ${plural(count, "message")}?`,
    text: "The oldest run first. Leave a field empty for no bound.",
    fields: [
      field("At most", "limit", { type: "number", min: 1, step: 1 }),
      field("Each second", "rate", { type: "number", min: 0.001, step: "any" }),
    ],
    verb: "Replay",
    act: async ({ limit, rate }) =>
      (await act("replay", { ...which, limit: +limit || null, rate: +rate || null }, replaying)).refusal,
  });
}

function purge({ group, count }) {
  confirmIn({
    title: `Delete ${plural(count, "message")} for good?`,
    text: "Any that join this group meanwhile go too. What waits behind them then runs.",
    verb: "Purge",
    act: async () => (await act("purge", { group }, ({ purged }) => `Purged ${plural(purged, "message")}`)).refusal,
  });
}

/** One page of a group's messages at a time, the newest first. */
function pages(group) {
  const list = el("div.stack");
  const place = el("span.muted");
  let starts = [0];
  let last = 0;
  const newer = button("button", "Newer", () => turn(starts.slice(0, -1)));
  const older = button("button", "Older", () => turn([...starts, last]));
  const again = button("button", "Reload", () => turn(starts));

  async function turn(to) {
    try {
      const query = new URLSearchParams({ group, before: to.at(-1), limit: PAGE + 1 });
      const found = await ask(`api/dead-letters?${query}`);
      const shown = found.slice(0, PAGE);
      [starts, last] = [to, shown.at(-1)?.number];
      list.replaceChildren(...shown.map((item) => letter(item)));
      place.textContent = shown.length ? `Page ${starts.length}, newest first` : "None is left here.";
      newer.ariaDisabled = String(starts.length === 1);
      older.ariaDisabled = String(found.length <= PAGE);
    } catch (error) {
      notify(`The messages cannot be read: ${error.message}`);
    }
  }

  const pager = el("div.title.pager", place, el("div.buttons", again, newer, older));
  const details = el("details.pages", el("summary", "Messages"), pager, list);
  details.addEventListener("toggle", () => details.open && turn([0]));
  return details;
}

function groupCard(first) {
  let now = first;
  const count = el("b.count");
  const last = el("span");
  const card = el(
    first.parked ? "article.card.group.dropped" : "article.card.group.failed",
    el(
      "div.title",
      count,
      el("h3", first.kind, " ", el("span.tag", first.parked ? `parked as ${first.reason}` : first.reason)),
      el(
        "div.buttons",
        button("button", "Purge…", () => purge(now)),
        button("button.primary", "Replay group…", () => replayMany({ group: now.group }, now.count)),
      ),
    ),
    facts(
      `at ${first.stage}`,
      first.site && el("code", first.site),
      first.sender && ["from ", el("code", first.sender)],
      [time(first.first_ms), " to ", last],
      ["group ", el("code", first.group)],
    ),
    el("p.error", first.error || first.reason),
    first.cure && el("p.cure", first.cure),
    first.traceback && folded("Traceback", first.traceback),
    pages(first.group),
  );
  card.update = (group) => {
    now = group;
    count.textContent = number(group.count);
    last.replaceChildren(time(group.last_ms));
    card.classList.toggle("emptied", !group.count);
  };
  card.dataset.group = first.group;
  return card;
}

export async function showGroups() {
  const groups = new Map((await ask("api/groups")).map((group) => [group.group, group]));
  const inUse = [...$("dead").querySelectorAll(".group:has(.pages[open])")].map((card) => card.dataset.group);
  for (const [name, group] of known) {
    if (groups.has(name)) continue;
    if (inUse.length || isAiming()) known.set(name, { ...group, count: 0 });
    else known.delete(name);
  }
  for (const [name, group] of groups) known.set(name, group);
  $("dead-section").hidden = !known.size;
  show($("dead"), [...known.values()], groupCard, (group) => group.group);
}

$("replay-all").addEventListener("click", () =>
  replayMany({}, [...known.values()].reduce((sum, group) => sum + group.count, 0)),
);
