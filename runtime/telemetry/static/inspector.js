// Asks the console for news, and keeps the page in step with it.

import * as draw from "./draw.js";

const POLL_MS = 1000;
const PATIENCE_MS = 8000;
const NOTICE_MS = 6000;

const $ = (id) => document.getElementById(id);
const actions = { find, replay };
const drawnFrom = new WeakMap();

let token = sessionStorage.getItem("token") ?? "";
let query = "";
let before = { at: 0, totals: new Map() };
let noticeTimer;

async function ask(path, body) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const options = { headers, signal: AbortSignal.timeout(PATIENCE_MS) };
  if (body) {
    headers["Content-Type"] = "application/json";
    Object.assign(options, { method: "POST", body: JSON.stringify(body) });
  }
  const response = await fetch(path, options);
  if (response.status === 401) lock();
  if (!response.headers.get("Content-Type")?.includes("json")) throw new Error(await response.text());
  return response.json();
}

/** Redraw only the items that changed, so that focus, selections and open details survive. */
function show(parent, items, drawOne) {
  const old = new Map([...parent.children].map((child) => [drawnFrom.get(child), child]));
  const wanted = items.map((item) => {
    const data = JSON.stringify(item);
    const child = old.get(data) ?? drawOne(item);
    old.delete(data);
    drawnFrom.set(child, data);
    return child;
  });
  for (const child of [...parent.children]) if (!wanted.includes(child)) child.remove();
  wanted.forEach((child, at) => {
    if (parent.children[at] !== child) parent.insertBefore(child, parent.children[at] ?? null);
  });
}

function showHealth(text, tone) {
  if ($("health").textContent !== text) $("health").textContent = text;
  $("health").className = `pill ${tone}`;
}

function showTotals({ pipelines, depths }) {
  const sum = (values) => values.reduce((a, b) => a + b, 0);
  const ok = (way) => sum(pipelines.filter((p) => p.direction === way).map((p) => p.ok));
  const exits = pipelines.flatMap((p) => p.stages).flatMap((stage) => stage.exits);
  const ended = (...outcomes) => sum(exits.filter((e) => outcomes.includes(e.outcome)).map((e) => e.count));
  const totals = [
    ["Emitted", ok("emit")],
    ["Handled", ok("receive")],
    ["Dropped", ended("dropped"), "dropped"],
    ["Failed", ended("failed", "dead_lettered"), "failed"],
    ["Queued", sum(pipelines.map((p) => p.backlog))],
    ["Waiting", depths.retries ?? 0, "retrying"],
    ["Outbox", depths.outbox ?? 0, "retrying"],
    ["Dead letters", depths.dead_letters ?? 0, "failed"],
  ];
  show($("totals"), totals, draw.total);
}

function showPipelines(pipelines) {
  const now = { at: performance.now(), totals: new Map() };
  for (const pipeline of pipelines) {
    const key = `${pipeline.direction} ${pipeline.kind}`;
    const more = pipeline.total - (before.totals.get(key) ?? pipeline.total);
    pipeline.rate = more > 0 ? Math.ceil((more * 1000) / Math.max(now.at - before.at, POLL_MS)) : 0;
    now.totals.set(key, pipeline.total);
  }
  before = now;
  const used = pipelines.filter((pipeline) => pipeline.total || pipeline.backlog);
  const idle = used.length ? pipelines.length - used.length : 0;
  $("idle-choice").hidden = !idle;
  $("idle-text").textContent = `Show ${idle} unused`;
  show($("pipelines"), idle && !$("idle").checked ? used : pipelines, draw.pipeline);
}

async function showFailures(deadCount) {
  const [letters, recent] = await Promise.all([ask("api/dead-letters"), ask("api/recent")]);
  show($("dead"), letters, (letter) => draw.work(letter, actions));
  $("dead-note").textContent =
    deadCount > letters.length ? `the newest ${letters.length} of ${draw.number(deadCount)}` : "";
  $("replay-all").hidden = letters.length < 2;
  // Rows must not move away from under someone who is about to choose one.
  if (!$("recent").matches(":hover, :focus-within") || !$("recent").children.length) {
    show($("recent"), recent.length ? [recent] : [], (list) => draw.events(list, actions));
  }
}

async function showDue() {
  const due = await ask("api/due");
  $("due-section").hidden = !due.length;
  show($("due"), due, draw.due);
}

async function showStories() {
  const asked = query;
  const stories = asked ? await ask(`api/search?q=${encodeURIComponent(asked)}`) : [];
  if (asked !== query) return;
  $("found").hidden = !asked;
  $("found-title").textContent = stories.length ? "Search results" : `Nothing found for ${asked}`;
  $("stories").dataset.empty =
    "It did not arrive here, is still in a pipeline, or is no longer on record. " +
    "Stored messages, dead letters and recent drops and failures can always be found by ID. " +
    "Other successes are remembered briefly, and under load only a sample of them.";
  show($("stories"), stories, (story) => draw.story(story, actions));
}

async function refresh() {
  try {
    const overview = await ask("api/overview");
    document.title = `${overview.name} · Stagewire`;
    $("name").textContent = overview.name;
    $("main").hidden = $("search").hidden = false;
    showTotals(overview);
    showPipelines(overview.pipelines);
    const { ready, checks } = await ask("readyz");
    const failing = Object.keys(checks).filter((name) => !checks[name]);
    const workers = overview.workers > 1 ? ` · ${overview.workers} workers` : "";
    if (ready) showHealth(`Ready${workers}`, "ok");
    else showHealth(failing.includes("running") ? "Not running" : `Not ready: ${failing.join(", ")}`, "failed");
    if (checks.ledger) await Promise.all([showFailures(overview.depths.dead_letters + overview.depths.parked), showDue(), showStories()]);
  } catch (error) {
    const silent = error instanceof TypeError || error instanceof DOMException;
    if ($("unlock").hidden) showHealth(silent ? "No answer: counts are stale" : error.message, "failed");
  }
}

function notify(text) {
  $("notice").textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => $("notice").replaceChildren(), NOTICE_MS);
}

async function find(id) {
  $("query").value = query = id;
  try {
    await showStories();
    $(query ? "found-title" : "query").focus();
  } catch (error) {
    notify(`The search failed: ${error.message}`);
  }
}

async function replay(which) {
  // The button is about to go, and would take the keyboard's place with it.
  $($("found").contains(document.activeElement) ? "found-title" : "dead-title").focus();
  try {
    const { replayed } = await ask("api/replay", which);
    notify(`Replaying ${draw.number(replayed)} dead ${replayed === 1 ? "letter" : "letters"}`);
  } catch (error) {
    notify(`The replay failed: ${error.message}`);
  }
  await refresh();
}

function lock() {
  $("refused").textContent = token ? "That token was refused." : "";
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
  token = $("token").value.trim();
  sessionStorage.setItem("token", token);
  $("unlock").reset();
  $("unlock").hidden = true;
  refresh();
});
$("close").addEventListener("click", () => find(""));
$("idle").addEventListener("change", refresh);
$("replay-all").addEventListener("click", () => confirm("Replay every dead letter?") && replay({}));
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape" && query) find("");
  if (event.key === "/" && !event.target.matches("#query, #token")) {
    event.preventDefault();
    $("query").select();
  }
});

for (;;) {
  if ($("unlock").hidden && !document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
