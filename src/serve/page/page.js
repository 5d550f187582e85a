// Catalogue text only ever enters the page as `textContent`.

import { drawTree } from "./tree.js";

const byId = (id) => document.getElementById(id);
const INPUT_OF_FIELD = { text: "text", where: "where", top_k: "top-k" };
const chosen = [];
const pending = new Map();
let token = "";
let takesText = false;
let takesHistory = false;
let defaultSearch = "beam";

function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

const titleOf = (item) => String(item.attributes?.title ?? item.attributes?.name ?? item.item);

/** Calls the server, and abandons the previous call to that route so that it cannot come last. */
async function call(route, { search = {}, body } = {}) {
  pending.get(route)?.abort();
  pending.set(route, new AbortController());
  const response = await fetch(`${route}?${new URLSearchParams(search)}`, {
    method: body ? "POST" : "GET",
    headers: token ? { authorization: `Bearer ${token}` } : {},
    body: JSON.stringify(body),
    signal: pending.get(route).signal,
  });
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => ({ error: `HTTP ${response.status}` }));
  throw Object.assign(new Error(problem.error), { field: problem.field, status: response.status });
}

function showProblem(error) {
  if (error?.name === "AbortError") return;
  byId("problem").hidden = !error;
  byId("problem").textContent = error?.message ?? "";
  for (const [field, id] of Object.entries(INPUT_OF_FIELD)) {
    byId(id).setAttribute("aria-invalid", error?.field === field);
  }
}

function entry(item, onClick) {
  const row = element("li", "", onClick ? "" : titleOf(item));
  if (onClick) {
    const button = element("button", "", titleOf(item));
    row.append(Object.assign(button, { type: "button", onclick: onClick }));
  }
  return row;
}

function changeHistory(change) {
  change();
  const remove = (position) => () => changeHistory(() => chosen.splice(position, 1));
  byId("history").replaceChildren(...chosen.map((item, at) => entry(item, remove(at))));
  retrieve();
}

async function findItems() {
  try {
    const { items, complete } = await call("items", { search: { q: byId("search").value } });
    const add = (item) => (takesHistory ? () => changeHistory(() => chosen.push(item)) : null);
    byId("matches").replaceChildren(...items.map((item) => entry(item, add(item))));
    const none = items.length ? "" : "Nothing matches.";
    byId("match-note").textContent = complete ? none : "Type more to narrow the list.";
  } catch (error) {
    showProblem(error);
  }
}

function hitRow(hit, rank, isProven) {
  const details = Object.entries(hit.attributes ?? {})
    .filter(([, value]) => value !== titleOf(hit))
    .map(([name, value]) => `${name} ${value}`);
  if (hit.item !== titleOf(hit)) details.unshift(hit.item);
  const item = element("td", "");
  item.append(element("div", "title", titleOf(hit)), element("p", "note", details.join(" · ")));
  const row = element("tr", "");
  row.append(
    element("td", "number", rank + 1),
    item,
    element("td", "number score", hit.score.toFixed(3)),
    element("td", "path", hit.codes.join(" › ")),
    element("td", isProven ? "proven" : "", isProven ? "✓" : ""),
  );
  return row;
}

function showHits(hits, status, proven = 0) {
  byId("status").textContent = status;
  byId("results").hidden = hits.length === 0;
  const rows = hits.map((hit, rank) => hitRow(hit, rank, rank < proven));
  byId("hits").replaceChildren(...rows);
  const paths = hits.map((hit, at) => ({ tokens: hit.codes, label: `${at + 1}. ${titleOf(hit)}` }));
  const lightPath = drawTree(byId("tree"), paths);
  const light = (rank) => {
    lightPath(rank);
    rows.forEach((row, at) => row.classList.toggle("lit", at === rank));
  };
  rows.forEach((row, rank) => (row.onpointerenter = () => light(rank)));
  light(0);
}

async function retrieve() {
  // The text is not trimmed: a language model's prompt may end in a line break.
  const [text, where] = [byId("text").value, byId("where").value.trim()];
  const body = {};
  if (takesText) body.text = text;
  if (takesHistory) body.history = chosen.map(({ item }) => item);
  if (byId("visit").checked) body.next = "visit";
  showProblem(null);
  if (!text.trim() && !chosen.length) {
    pending.get("retrieve")?.abort();
    const hints = [takesText && "Type a question.", takesHistory && "Add an item to the history."];
    return showHits([], hints.filter(Boolean).join(" "));
  }
  body.top_k = byId("top-k").valueAsNumber;
  const isExact = byId("exact").checked;
  if (isExact !== (defaultSearch === "exact")) body.search = isExact ? "exact" : "beam";
  if (where) body.where = where;
  try {
    const start = performance.now();
    const answer = await call("retrieve", { body });
    const { hits, proven, index_version, unknown_items: unknown = [] } = answer;
    const time = Math.round(performance.now() - start);
    const skipped = unknown.length ? ` Skipped unknown items: ${unknown.join(", ")}.` : "";
    const found = hits.length === 1 ? "1 result" : `${hits.length} results`;
    const status = `${found} in ${time} ms from index ${index_version}, ${proven} proven.`;
    showHits(hits, status + skipped, proven);
  } catch (error) {
    if (error.name !== "AbortError") showHits([], "");
    showProblem(error);
  }
}

async function start() {
  try {
    const info = await call("info");
    takesText = info.input !== "history";
    takesHistory = info.input !== "text";
    byId("summary").textContent = `${info.model} · ${info.items.toLocaleString("en")} items`;
    byId("attributes").textContent = info.attributes.length
      ? `Attributes: ${info.attributes.join(", ")}`
      : "These items have no attributes.";
    byId("top-k").max = info.limits.beam;
    defaultSearch = info.search;
    byId("exact").checked = defaultSearch === "exact";
    byId("text-input").hidden = !takesText;
    byId("history-input").hidden = !takesHistory;
    byId("visit-input").hidden = !info.predicts_visits;
    byId("visit").checked &&= info.predicts_visits;
    byId("sign-in").hidden = true;
    byId("app").hidden = false;
    await Promise.all([retrieve(), findItems()]);
  } catch (error) {
    byId("sign-in").hidden = error.status !== 401;
    if (token || error.status !== 401) showProblem(error);
  }
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token = byId("token").value.trim();
  start();
};
byId("query").onsubmit = (event) => {
  event.preventDefault();
  retrieve();
};
byId("text").onkeydown = (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  byId("query").requestSubmit();
};
byId("exact").onchange = retrieve;
byId("visit").onchange = retrieve;
byId("search").oninput = findItems;
start();
