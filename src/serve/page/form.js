// The form, and the query that it stands for.

import { byId } from "./dom.js";
import { historyNames } from "./history.js";

const DEFAULT_TOP_K = 10;
let attributes = [];

export const takesText = (info) => info.input !== "history";
export const takesHistory = (info) => info.input !== "text";

/** An attribute that the index lacks is offered too, so that its cap is refused and not dropped. */
export function setCap(name) {
  const names = new Set([...attributes, name].filter(Boolean));
  const options = [...names].map((name) => new Option(name, name));
  byId("cap").replaceChildren(new Option("no cap", ""), ...options);
  byId("cap").value = name;
}

/** Offers what the model and the index in `info` can do. */
export function fitForm(info) {
  attributes = info.attributes;
  byId("attributes").textContent = attributes.length
    ? `Attributes: ${attributes.join(", ")}`
    : "These items have no attributes.";
  setCap(byId("cap").value);
  byId("top-k").max = info.limits.top_k;
  byId("top-k").defaultValue = Math.min(DEFAULT_TOP_K, info.limits.top_k);
  byId("exact").defaultChecked = info.search === "exact";
  byId("text-input").hidden = !takesText(info);
  byId("history-input").hidden = !takesHistory(info);
  byId("visit-input").hidden = !info.predicts_visits;
}

/** The body for `/retrieve`, or null while there is nothing to ask. */
export function readQuery(info) {
  const query = {};
  // The text is not trimmed: a language model's prompt may end in a line break.
  if (takesText(info)) query.text = byId("text").value;
  if (takesHistory(info)) query.history = historyNames();
  if (!query.text?.trim() && !query.history?.length) return null;

  if (takesHistory(info) && byId("exclude-seen").checked) query.exclude_seen = true;
  if (info.predicts_visits && byId("visit").checked) query.next = "visit";
  query.top_k = byId("top-k").valueAsNumber;
  const { checked: isExact, defaultChecked } = byId("exact");
  if (isExact !== defaultChecked) query.search = isExact ? "exact" : "beam";

  const [where, quota] = [byId("where").value.trim(), byId("quota").value.trim()];
  const cap = byId("cap").value;
  if (where) query.where = where;
  if (cap) query.caps = { [cap]: byId("cap-count").valueAsNumber };
  if (quota) query.quotas = [{ where: quota, at_least: byId("quota-count").valueAsNumber }];
  return query;
}
