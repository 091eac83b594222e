// From data to elements. Strings only ever become text nodes, so no message can be markup.

const OUTCOMES = {
  ok: "ok",
  dropped: "dropped",
  retrying: "retried",
  dead_lettered: "dead letter",
  failed: "failed",
};

export const number = (value) => value.toLocaleString("en-US");

/** An element from "tag.class.class" and its children. Empty children are left out. */
function el(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  element.append(...children.flat().filter(Boolean));
  return element;
}

function button(name, text, action) {
  const element = el(name, text);
  element.addEventListener("click", action);
  return element;
}

function time(ms) {
  const date = new Date(ms);
  const today = date.toDateString() === new Date().toDateString();
  const element = el("time", date.toLocaleString("sv-SE").slice(today ? 11 : 0));
  element.title = element.dateTime = date.toISOString();
  return element;
}

/** A histogram's upper bound, which is in seconds. */
function within(bound) {
  if (bound === "+Inf") return "over 50 s";
  const [scale, unit] = bound < 1e-3 ? [1e6, "µs"] : bound < 1 ? [1e3, "ms"] : [1, "s"];
  return `≤ ${+(bound * scale).toPrecision(2)} ${unit}`;
}

const tag = (outcome) => el(`span.tag.${outcome}`, OUTCOMES[outcome]);
const kindName = (kind) => (kind === "?" ? "(no behavior)" : kind);
const facts = (...parts) => el("p.facts", parts.filter(Boolean).map((part) => el("span", part)));

export function total([label, value, tone]) {
  return el(value && tone ? `div.card.${tone}` : "div.card", el("dt", label), el("dd", number(value)));
}

export function pipeline({ kind, direction, route, backlog, median, p99, rate, ok, stages }) {
  const stage = ({ name, reached, exits }) =>
    el("li.stage", el("div.box", el("span", name), el("b", number(reached))), el("ul", exits.map(exit)));
  const exit = ({ outcome, reason, count }) =>
    el(`li.exit.${outcome}`, el("b", number(count)), ` ${OUTCOMES[outcome]}`, el("code", reason));
  const end = el("li.stage.end", el("div.box.ok", el("span", "ok"), el("b", number(ok))));
  return el(
    rate ? "article.card.pipeline.flowing" : "article.card.pipeline",
    el(
      "div.title",
      el("h3", kindName(kind), " ", el("span.tag", direction)),
      route && el("code.muted", route),
      facts(
        rate && `${number(rate)}/s`,
        backlog && `${number(backlog)} queued`,
        median && `median ${within(median)}`,
        p99 && `p99 ${within(p99)}`,
      ),
    ),
    el("ol.flow", stages.map(stage), end),
  );
}

function contents(text, open) {
  const details = el("details", el("summary", "Message"), el("pre", text));
  details.open = open;
  return details;
}

function link(id, { find }) {
  return id ? button("button.link", id, () => find(id)) : el("span.muted", "no ID");
}

/** The delayed emits, ticks or retries of one kind. */
export function due(item) {
  const next = item.next_ms ? ["next at ", time(item.next_ms)] : "now";
  const job = item.kind.match(/^every:(.*)/s);
  const what = job ? "repeating job" : `${number(item.count)} to ${item.direction === "emit" ? "send" : "retry"}`;
  return el("article.card", el("div.title", el("h3", job ? job[1] : item.kind), facts(what, next)));
}

/** A dead letter, or a message that waits for its next try. */
export function work(item, actions, { open = false } = {}) {
  const replay = item.dead && button("button", "Replay", () => actions.replay({ kind: item.kind, id: item.id }));
  if (replay) replay.setAttribute("aria-label", `Replay ${item.id}`);
  const state = item.parked
    ? el("span.tag.dropped", "parked")
    : item.dead
      ? tag("dead_lettered")
      : el("span.tag.retrying", "waiting");
  return el(
    "article.card.work",
    el(
      "div.title",
      el("h3", item.kind, " ", (open || item.parked) && state),
      !open && link(item.id, actions),
      facts(
        item.stage && `${item.direction}, at ${item.stage}`,
        `${item.attempts} ${item.attempts === 1 ? "try" : "tries"}`,
        item.dead ? time(item.at_ms) : item.due_ms && ["next at ", time(item.due_ms)],
      ),
      replay,
    ),
    item.error && el("p.error", item.error),
    contents(item.text, open),
  );
}

function stored({ kind, from_id, state, emitted, at_ms, text }) {
  return el(
    "article.card",
    el(
      "div.title",
      el("h3", kind, " ", el("span.tag", "in the ledger")),
      facts(state, emitted ? "emitted here" : from_id && `from ${from_id}`, at_ms && time(at_ms)),
    ),
    contents(text, false),
  );
}

export function events(list, actions, { withIds = true } = {}) {
  const detail = (event) => (event.detail === event.reason ? "" : event.detail.replace(`${event.reason}: `, ""));
  const columns = {
    Time: (event) => time(event.at_ms),
    Behavior: (event) => [kindName(event.kind), " ", el("span.muted", event.direction)],
    ...(withIds && { Message: (event) => link(event.id, actions) }),
    Outcome: (event) => [tag(event.outcome), event.attempt > 1 && el("span.muted", ` try ${event.attempt}`)],
    Stage: (event) => event.stage,
    Reason: (event) => [el("code", event.reason), " ", el("span.muted", detail(event))],
  };
  const row = (event) => el("tr", Object.values(columns).map((cell) => el("td", cell(event))));
  return el(
    "div.card.scroll",
    el(
      "table",
      el("thead", el("tr", Object.keys(columns).map((title) => el("th", title)))),
      el("tbody", list.map(row)),
    ),
  );
}

export function story(found, actions) {
  const traces = [...new Set(found.events.map((event) => event.trace_id).filter(Boolean))];
  return el(
    "div.story.stack",
    el(
      "div.title",
      el("h3", found.id ? ["Message ", el("code", found.id)] : "Messages that never got an ID"),
      facts(...traces.map((trace) => ["trace ", link(trace, actions)])),
    ),
    found.events.length && events(found.events, actions, { withIds: false }),
    found.work.map((item) => work(item, actions, { open: true })),
    found.stored.map(stored),
  );
}
