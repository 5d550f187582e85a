// Keeps the form in the address, in the fragment, which no server or proxy gets to log.

import { byId } from "./dom.js";
import { setCap } from "./form.js";
import { historyNames, setHistory } from "./history.js";

// The controls that are kept, each under its ID. The token must never be among them.
const TEXTS = ["text", "where", "quota"];
const COUNTS = ["top-k", "cap-count", "quota-count"];
const SWITCHES = ["exact", "visit", "exclude-seen"];
const COUNT = /^[1-9]\d{0,8}$/;

/** Leaves out whatever has its default. */
export function saveToAddress() {
  const saved = new URLSearchParams(historyNames().map((name) => ["history", name]));
  for (const { id, value, defaultValue = "" } of [...TEXTS, "cap", ...COUNTS].map(byId)) {
    if (value !== defaultValue) saved.set(id, value);
  }
  for (const { id, checked, defaultChecked } of SWITCHES.map(byId)) {
    if (checked !== defaultChecked) saved.set(id, checked);
  }
  const address = Object.assign(new URL(location), { hash: saved.toString() });
  window.history.replaceState(null, "", address);
}

/** Whatever is missing or damaged gets its default. */
export function loadFromAddress(info) {
  const saved = new URLSearchParams(location.hash.slice(1));
  for (const control of TEXTS.map(byId)) control.value = saved.get(control.id) ?? "";
  for (const control of COUNTS.map(byId)) {
    const count = saved.get(control.id);
    control.value = COUNT.test(count) ? count : control.defaultValue;
  }
  for (const control of SWITCHES.map(byId)) {
    const isFlipped = saved.get(control.id) === String(!control.defaultChecked);
    control.checked = control.defaultChecked !== isFlipped;
  }
  setCap(saved.get("cap") ?? "");
  setHistory(saved.getAll("history").filter(Boolean).slice(-info.limits.history));
}
