// Talking to the console. Paths are relative, so that the page works under a proxy's prefix.

import { notify } from "./elements.js";

const PATIENCE_MS = 8000;

/** The app answered, and did nothing. After any other error, it may yet do what was asked. */
export class Refusal extends Error {}

export const news = new EventTarget();

export async function ask(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const options = { headers, signal: AbortSignal.timeout(PATIENCE_MS) };
  if (body) {
    headers["Content-Type"] = "application/json";
    Object.assign(options, { method: "POST", body: JSON.stringify(body) });
  }
  const response = await fetch(path, options);
  const type = response.headers.get("Content-Type") ?? "";
  if (response.status === 401) news.dispatchEvent(new Event("locked"));
  if (type.includes("json")) return response.json();
  const text = type.includes("text/plain") ? await response.text() : `HTTP ${response.status}`;
  throw response.status < 500 && response.status !== 408 ? new Refusal(text) : new Error(text);
}

/** Post an action, and say how it went. Returns its `answer`, a `refusal`, or neither if unknown. */
export async function act(name, body, describe) {
  try {
    const answer = await ask(`api/${name}`, body);
    notify(describe(answer));
    return { answer };
  } catch (error) {
    if (error instanceof Refusal) return { refusal: error.message };
    notify(`Result unknown: the app did not confirm the ${name}, and may still carry it out.`);
    return {};
  } finally {
    news.dispatchEvent(new Event("changed"));
  }
}
