// Connects the form, the address, the server and the results.

import { loadFromAddress, saveToAddress } from "./address.js";
import { abandon, call, needsToken, wasAbandoned } from "./api.js";
import { byId } from "./dom.js";
import { fitForm, readQuery, takesHistory, takesText } from "./form.js";
import { addToHistory } from "./history.js";
import { findItems } from "./matches.js";
import { clearProblem, showProblem } from "./problem.js";
import { ignoreRepeats } from "./repeats.js";
import { showAnswer, showEdited, showNoAnswer, showWaiting } from "./results.js";
import { letIn, onAttempt, shutOut } from "./sign-in.js";

let info = null;
let sentQuery = null;

const isEdited = () => JSON.stringify(readQuery(info)) !== JSON.stringify(sentQuery);
const isSwapped = ({ model_version, index_version }) =>
  model_version !== info.model_version || index_version !== info.index_version;
const listMatches = () => findItems(takesHistory(info) ? addToHistory : null);

function adopt(served) {
  info = served;
  byId("summary").textContent = `${info.model} · ${info.items.toLocaleString("en")} items`;
  fitForm(info);
  listMatches();
}

/** Another model or index may take other inputs, and have other items and attributes. */
async function followSwap() {
  // If this fails, the next answer tries again.
  const served = await call("info", { purpose: "swap" }).catch(() => null);
  if (!served || !isSwapped(served)) return;
  const wasEdited = isEdited();
  adopt(served);
  if (isEdited() && !wasEdited) retrieve();
}

function hint() {
  const ways = [
    takesText(info) && "Type a question.",
    takesHistory(info) && "Add an item to the history.",
  ];
  return ways.filter(Boolean).join(" ");
}

async function retrieve() {
  saveToAddress();
  clearProblem();
  sentQuery = readQuery(info);
  if (!sentQuery) {
    abandon("retrieve");
    return showNoAnswer(hint());
  }
  showWaiting();
  try {
    const start = performance.now();
    const answer = await call("retrieve", { body: sentQuery });
    showAnswer(answer, performance.now() - start);
    if (isSwapped(answer)) followSwap();
  } catch (error) {
    if (wasAbandoned(error)) return;
    showNoAnswer();
    if (needsToken(error)) return shutOut(error);
    showProblem(error);
    // The query may have suited the model before this one.
    if (error.status === 400) followSwap();
  }
}

async function connect() {
  const isFirst = info === null;
  try {
    adopt(await call("info"));
  } catch (error) {
    if (!wasAbandoned(error)) shutOut(error);
    return;
  }
  // Later the form has the newest query, with edits that were never sent.
  if (isFirst) loadFromAddress(info);
  letIn();
  retrieve();
}

byId("query").onsubmit = (event) => {
  event.preventDefault();
  retrieve();
};
byId("query").oninput = () => showEdited(isEdited());
byId("query").onchange = ({ target }) => {
  // What is typed waits for Enter or the button.
  if (target.matches("#history, select, [type=checkbox]")) retrieve();
};
byId("text").onkeydown = (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  byId("query").requestSubmit();
};
byId("search").oninput = listMatches;
window.onhashchange = () => {
  if (!info) return;
  loadFromAddress(info);
  retrieve();
};
ignoreRepeats();
onAttempt(connect);
connect();
