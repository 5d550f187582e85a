// The answer: its status line, its table and its tree.

import { byId, element } from "./dom.js";
import { describe, titleOf } from "./item.js";
import { drawTree } from "./tree.js";

const STEP_OF_KEY = { ArrowUp: -1, ArrowDown: 1 };
let status = "";
let isWaiting = false;
let isEdited = false;

function showStatus() {
  const isOutdated = isEdited && !byId("results").hidden;
  const settled = isOutdated ? "The query has changed. Press Retrieve." : status;
  const line = isWaiting ? "Searching…" : settled;
  // A screen reader speaks the line whenever it is written.
  if (byId("status").textContent !== line) byId("status").textContent = line;
  byId("results").classList.toggle("outdated", isWaiting || isOutdated);
  byId("results").setAttribute("aria-busy", isWaiting);
}

function hitRow(hit, rank, isProven) {
  const item = element("td", "item");
  item.append(...describe(hit));
  const row = Object.assign(element("tr", ""), { tabIndex: 0 });
  row.append(
    element("td", "number", rank + 1),
    item,
    element("td", "number score", hit.score.toFixed(3)),
    element("td", "path", hit.codes.join(" › ")),
    element("td", isProven ? "proven" : "", isProven ? "✓" : ""),
  );
  return row;
}

function showHits(hits, proven, line) {
  byId("results").hidden = hits.length === 0;
  const rows = hits.map((hit, rank) => hitRow(hit, rank, rank < proven));
  byId("hits").replaceChildren(...rows);
  const paths = hits.map((hit, at) => ({ tokens: hit.codes, label: `${at + 1}. ${titleOf(hit)}` }));
  const lightPath = drawTree(byId("tree"), paths);
  const light = (rank) => {
    lightPath(rank);
    rows.forEach((row, at) => row.classList.toggle("lit", at === rank));
  };
  rows.forEach((row, rank) => {
    row.onpointerenter = row.onfocus = () => light(rank);
    row.onkeydown = (event) => {
      const next = rows[rank + STEP_OF_KEY[event.key]];
      if (!next) return;
      event.preventDefault();
      next.focus();
    };
  });
  light(0);
  [status, isWaiting] = [line, false];
  showStatus();
}

export function showAnswer(answer, milliseconds) {
  const { hits, proven, model_version: model, index_version: index, unknown_items } = answer;
  const found = hits.length === 1 ? "1 result" : `${hits.length} results`;
  const sentences = [
    `${found} in ${Math.round(milliseconds)} ms`,
    `from model ${model} and index ${index}, ${proven} proven.`,
    answer.timed_out && "The time ran out.",
    unknown_items?.length && `Skipped unknown items: ${unknown_items.join(", ")}.`,
  ];
  showHits(hits, proven, sentences.filter(Boolean).join(" "));
}

export const showNoAnswer = (hint = "") => showHits([], 0, hint);

export function showWaiting() {
  [isWaiting, isEdited] = [true, false];
  showStatus();
}

/** Says whether the form differs from the query that was last sent. */
export function showEdited(differs) {
  isEdited = differs;
  showStatus();
}
