// Totals, pipelines, events and stories.

import { el, facts, number, row, show, time } from "./elements.js";
import { folded, letter, link } from "./letters.js";

const OUTCOMES = {
  ok: "ok",
  dropped: "dropped",
  retrying: "retried",
  dead_lettered: "dead letter",
  failed: "failed",
  edited: "edited",
};

/** A histogram's upper bound, which is in seconds. */
function within(bound) {
  if (bound === "+Inf") return "over 50 s";
  const [scale, unit] = bound < 1e-3 ? [1e6, "µs"] : bound < 1 ? [1e3, "ms"] : [1, "s"];
  return `≤ ${+(bound * scale).toPrecision(2)} ${unit}`;
}

const tag = (outcome) => el(`span.tag.${outcome}`, OUTCOMES[outcome]);
const kindName = (kind) => (kind === "?" ? "(no behavior)" : kind);

export function total([label, value, tone]) {
  const figure = el("dd", value === undefined ? "–" : number(value));
  return el(value && tone ? `div.card.${tone}` : "div.card", el("dt", label), figure);
}

function stage({ name, reached, exits }) {
  if (!exits) return el("li.stage.end", el("div.box.ok", el("span", name), el("b", number(reached))));
  const exit = ({ outcome, reason, count }) =>
    el(`li.exit.${outcome}`, el("b", number(count)), ` ${OUTCOMES[outcome]}`, el("code", reason));
  return el("li.stage", el("div.box", el("span", name), el("b", number(reached))), el("ul", exits.map(exit)));
}

/** It folds to one line, and stays as it is left while its numbers change. */
export function pipeline({ kind, direction, route }, open) {
  const figures = el("div.figures");
  const flow = el("ol.flow");
  const title = el("div.title", el("h3", kindName(kind), " ", el("span.tag", direction)), route && el("code.muted", route), figures);
  const element = Object.assign(el("details.card.pipeline", el("summary", title), flow), { open });
  element.update = ({ backlog, median, p99, rate, total, ok, stages }) => {
    element.classList.toggle("flowing", rate > 0);
    figures.replaceChildren(
      facts(
        rate && el("span.rate", `${number(rate)}/s`),
        `${number(ok)} ok`,
        total > ok && el("b.lost", `${number(total - ok)} stopped`),
        backlog && `${number(backlog)} queued`,
        median && `median ${within(median)}`,
        p99 && `p99 ${within(p99)}`,
      ),
    );
    show(flow, [...stages, { name: "ok", reached: ok }], stage);
  };
  return element;
}

/** The delayed emits, ticks or retries of one kind. */
export function due(item) {
  const next = item.next_ms ? ["next at ", time(item.next_ms)] : "now";
  const job = item.kind.match(/^every:(.*)/s);
  const what = job ? "repeating job" : `${number(item.count)} to ${item.direction === "emit" ? "send" : "retry"}`;
  return el("article.card", el("div.title", el("h3", job ? job[1] : item.kind), facts(what, next)));
}

function stored({ kind, from_id, state, emitted, at_ms, text }) {
  return el(
    "article.card",
    el(
      "div.title",
      el("h3", kind, " ", el("span.tag", "in the ledger")),
      facts(state, emitted ? "emitted here" : from_id && `from ${from_id}`, at_ms && time(at_ms)),
    ),
    folded("Message", text),
  );
}

export function events(list, { withIds = true } = {}) {
  const detail = (event) => (event.detail === event.reason ? "" : event.detail.replace(`${event.reason}: `, ""));
  const cells = (event) => ({
    Time: time(event.at_ms),
    Behavior: [kindName(event.kind), " ", el("span.muted", event.direction)],
    ...(withIds && { Message: link(event.id) }),
    Outcome: [tag(event.outcome), event.attempt > 1 && el("span.muted", ` try ${event.attempt}`)],
    Stage: event.stage,
    Reason: el("div.reason", el("code", event.reason), " ", el("span.muted", detail(event))),
  });
  const titles = el("tr", Object.keys(cells(list[0])).map((title) => el("th", title)));
  return el("div.card.rows", el("table.events", el("thead", titles), el("tbody", list.map(cells).map(row))));
}

export function story(found) {
  const traces = [...new Set(found.events.map((event) => event.trace_id).filter(Boolean))];
  return el(
    "div.story.stack",
    el(
      "div.title",
      el("h3", found.id ? ["Message ", el("code", found.id)] : "Messages that never got an ID"),
      facts(...traces.map((trace) => ["trace ", link(trace)])),
    ),
    found.events.length && events(found.events, { withIds: false }),
    found.work.map((item) => letter(item, { alone: true })),
    found.stored.map(stored),
  );
}
