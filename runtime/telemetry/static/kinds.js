// The status of each kind that the app receives, and its pause and rewind.

import { $, button, confirmIn, el, field, number, plural, row, show } from "./elements.js";
import { act, ask } from "./server.js";

const UNITS = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];

function age(seconds) {
  const [unit, size] = UNITS.find(([, size]) => seconds >= 2 * size) ?? UNITS.at(-1);
  return `${Math.round(seconds / size)} ${unit}`;
}

function pauseOrResume({ kind, paused }) {
  const [verb, name] = paused ? ["Resume", "resume"] : ["Pause", "pause"];
  const done = ({ every_host }) => `${kind} is ${name}d ${every_host ? "on every host" : "on this host"}`;
  confirmIn({
    title: `${verb} ${kind}?`,
    text: paused ? "What has waited runs first." : "No more of its handlers start, also after a restart. Its messages wait.",
    verb,
    act: async () => (await act(name, { kind }, done)).refusal,
  });
}

function rewind({ kind }) {
  const done = ({ count }) => `${plural(count, "message")} will be handled again`;
  confirmIn({
    title: `Rewind ${kind}`,
    text: "Its stream's messages are handled again, though dedupe knows them.",
    fields: [field("To: start, a sequence, a time like 2030-01-31T09:00Z, or 15m", "to", { required: true })],
    verb: "Count",
    async act({ to }) {
      try {
        const { count } = await ask("api/rewind", { kind, to, dry_run: true });
        if (!count) return "Nothing was handled since then.";
        confirmIn({
          title: `Handle ${plural(count, "message")} again?`,
          text: `The handlers of ${kind} run once more for each.`,
          verb: "Rewind",
          act: async () => (await act("rewind", { kind, to }, done)).refusal,
        });
      } catch (error) {
        return error.message;
      }
    },
  });
}

function kindRow(first) {
  let now = first;
  const toggle = button("button", "", () => pauseOrResume(now));
  const back = button("button", "Rewind…", () => rewind(now));
  const state = el("span");
  const figures = { Lag: "", Oldest: "", Waiting: "", "Held keys": "", "Dead letters": "", Parked: "" };
  const element = row({ Kind: [el("b", first.kind), " ", state], ...figures, "": el("div.buttons", back, toggle) });
  element.update = (status) => {
    now = status;
    const { lag, oldest_seconds, waiting, held_keys, dead_letters, parked, paused } = status;
    const stream = [lag === null ? "–" : number(lag), lag && oldest_seconds !== null ? age(oldest_seconds) : "–"];
    [...stream, ...[waiting, held_keys, dead_letters, parked].map(number)].forEach((text, at) => {
      element.cells[at + 1].textContent = text;
    });
    state.replaceChildren(paused ? el("span.tag.dropped", "paused") : "");
    const verb = paused ? "Resume…" : "Pause…";
    if (toggle.textContent !== verb) toggle.textContent = verb;
    back.hidden = lag === null;
  };
  return element;
}

export function showKinds(kinds, trouble) {
  $("kinds-table").hidden = !kinds.length;
  $("trouble").textContent = trouble && `The broker's figures are missing: ${trouble}`;
  show($("kinds"), kinds, kindRow, (status) => status.kind);
}
