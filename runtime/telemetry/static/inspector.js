// Asks the console for news, and keeps the page in step with it.

import * as draw from "./draw.js";
import { $, isAiming, notify, show } from "./elements.js";
import { showKinds } from "./kinds.js";
import { showGroups } from "./letters.js";
import { ask, news } from "./server.js";

const POLL_MS = 1000;
const LATE_MS = 4000;
const MOST_UNFOLDED = 6;

let latest = null; // the last overview
let before = { at: 0, totals: new Map() };

const inAddress = () => new URLSearchParams(location.hash.slice(1));
const query = () => inAddress().get("q") ?? "";
const nameOf = (pipeline) => `${pipeline.direction} ${pipeline.kind}`;

function showHealth(text, tone) {
  if ($("health").textContent !== text) $("health").textContent = text;
  $("health").className = `pill ${tone}`;
}

function showSilence(text = "No answer: counts are stale") {
  if (!$("unlock").hidden) return;
  showHealth(text, "failed");
  document.body.classList.add("stale");
  for (const pipeline of latest?.pipelines ?? []) pipeline.rate = 0;
  showBehaviors();
}

function showTotals({ pipelines, depths, kinds }) {
  const sum = (values) => values.reduce((a, b) => a + b, 0);
  const ok = (way) => sum(pipelines.filter((p) => p.direction === way).map((p) => p.ok));
  const exits = pipelines.flatMap((p) => p.stages).flatMap((stage) => stage.exits);
  const ended = (...outcomes) => sum(exits.filter((e) => outcomes.includes(e.outcome)).map((e) => e.count));
  const lags = kinds.map((kind) => kind.lag).filter((lag) => lag !== null);
  const totals = [
    ["Dead letters", depths.dead_letters, "failed"],
    ["Parked", depths.parked, "dropped"],
    ["Lag", lags.length ? sum(lags) : undefined, "retrying"],
    ["Waiting", depths.retries, "retrying"],
    ["Outbox", depths.outbox, "retrying"],
    ["Queued", sum(pipelines.map((p) => p.backlog))],
    ["Emitted", ok("emit")],
    ["Handled", ok("receive")],
    ["Dropped", ended("dropped"), "dropped"],
    ["Failed", ended("failed", "dead_lettered"), "failed"],
  ];
  show($("totals"), totals, draw.total);
}

function addRates(pipelines) {
  const now = { at: performance.now(), totals: new Map() };
  for (const pipeline of pipelines) {
    const more = pipeline.total - (before.totals.get(nameOf(pipeline)) ?? pipeline.total);
    pipeline.rate = more > 0 ? Math.ceil((more * 1000) / Math.max(now.at - before.at, POLL_MS)) : 0;
    now.totals.set(nameOf(pipeline), pipeline.total);
  }
  before = now;
}

function showBehaviors() {
  if (!latest) return;
  const wanted = $("filter").value.trim().toLowerCase();
  const matches = ({ kind }) => kind.toLowerCase().includes(wanted);
  const pipelines = latest.pipelines.filter(matches);
  const used = pipelines.filter((pipeline) => pipeline.total || pipeline.backlog);
  const idle = used.length ? pipelines.length - used.length : 0;
  const shown = idle && !$("idle").checked ? used : pipelines;
  $("idle-choice").hidden = !idle;
  $("idle-text").textContent = `Show ${idle} unused`;
  $("pipelines").dataset.empty = wanted ? "No kind has that in its name." : "This app has no behaviors yet.";
  showKinds(latest.kinds.filter(matches), latest.trouble);
  show($("pipelines"), shown, (each) => draw.pipeline(each, shown.length <= MOST_UNFOLDED), nameOf);
}

async function showRecent() {
  const recent = await ask("api/recent");
  // Rows must not move away from under someone who is about to choose one.
  if (!$("recent").matches(":hover, :focus-within") || !$("recent").children.length) {
    show($("recent"), recent.length ? [recent] : [], (list) => draw.events(list));
  }
}

async function showDue() {
  const due = await ask("api/due");
  $("due-section").hidden = !due.length;
  show($("due"), due, draw.due);
}

async function showStories({ atOnce = false } = {}) {
  const asked = query();
  const stories = asked ? await ask(`api/search?${new URLSearchParams({ q: asked })}`) : [];
  if (asked !== query() || (isAiming() && !atOnce)) return;
  const hadFocus = $("stories").contains(document.activeElement);
  $("found").hidden = !asked;
  $("found-title").textContent = stories.length ? "Search results" : `Nothing found for ${asked}`;
  show($("stories"), stories, draw.story);
  if (hadFocus && !$("stories").contains(document.activeElement)) $("found-title").focus({ preventScroll: true });
}

async function refresh() {
  const late = setTimeout(showSilence, LATE_MS);
  try {
    latest = await ask("api/overview");
    clearTimeout(late);
    document.title = `${latest.name} · Stagewire`;
    document.body.classList.remove("stale");
    $("name").textContent = latest.name;
    $("main").hidden = $("search").hidden = false;
    addRates(latest.pipelines);
    showTotals(latest);
    showBehaviors();
    const lists = "stored" in latest.depths ? [showGroups(), showRecent(), showDue(), showStories()] : [];
    const [health] = await Promise.allSettled([ask("readyz"), ...lists]);
    if (health.reason) throw health.reason;
    const failing = Object.keys(health.value.checks).filter((name) => !health.value.checks[name]);
    const workers = latest.workers > 1 ? ` · ${latest.workers} workers` : "";
    if (health.value.ready) showHealth(`Ready${workers}`, "ok");
    else showHealth(failing.includes("running") ? "Not running" : `Not ready: ${failing.join(", ")}`, "failed");
  } catch (error) {
    clearTimeout(late);
    const silent = error instanceof TypeError || error instanceof DOMException;
    showSilence(silent ? undefined : `No answer (${error.message}): counts are stale`);
  }
}

/** The address names the story that is open, so that it can be reloaded and shared. */
async function followAddress() {
  const given = inAddress();
  if (given.has("token")) {
    sessionStorage.setItem("token", given.get("token"));
    given.delete("token");
    history.replaceState(null, "", given.size ? `#${given}` : location.pathname);
    $("unlock").hidden = true;
  }
  $("query").value = query();
  try {
    await showStories({ atOnce: true });
    if (!query()) return;
    $("main").hidden = false;
    $("found-title").focus();
  } catch (error) {
    if ($("unlock").hidden) notify(`The search failed: ${error.message}`);
  }
}

function find(id) {
  if (id !== query()) history.pushState(null, "", id ? `#${new URLSearchParams({ q: id })}` : location.pathname);
  if (!id) $("query").focus();
  followAddress();
}

function lock() {
  if (!$("unlock").hidden) return;
  $("refused").textContent = sessionStorage.getItem("token") ? "That token was refused." : "";
  sessionStorage.removeItem("token");
  $("main").hidden = $("search").hidden = true;
  $("unlock").hidden = false;
  $("token").focus();
  showHealth("Locked", "");
}

function onSubmit(id, action) {
  $(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

onSubmit("search", () => find($("query").value.trim()));
onSubmit("unlock", () => {
  sessionStorage.setItem("token", $("token").value.trim());
  $("unlock").reset();
  $("unlock").hidden = true;
  refresh();
});
news.addEventListener("locked", lock);
news.addEventListener("changed", refresh);
window.addEventListener("hashchange", followAddress);
$("close").addEventListener("click", () => find(""));
$("idle").addEventListener("change", showBehaviors);
$("filter").addEventListener("input", showBehaviors);
$("fold").addEventListener("click", () => {
  const open = !$("pipelines").querySelector(":scope > [open]");
  for (const pipeline of $("pipelines").children) pipeline.open = open;
});
document.addEventListener("keydown", (event) => {
  if (document.querySelector("dialog")) return;
  if (event.key === "Escape" && query()) find("");
  if (event.key === "/" && !event.target.matches("input:not([type=checkbox])")) {
    event.preventDefault();
    $("query").select();
  }
});

await followAddress();
for (;;) {
  if ($("unlock").hidden && !document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
