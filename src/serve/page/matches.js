// Finds items by their words.

import { call, needsToken, wasAbandoned } from "./api.js";
import { byId } from "./dom.js";
import { describe, itemButton, listEntry } from "./item.js";
import { shutOut } from "./sign-in.js";

function show(entries, note) {
  byId("matches").replaceChildren(...entries);
  byId("matches").classList.remove("outdated");
  byId("match-note").textContent = note;
}

/** Lists the matches of the search box, as buttons if there is a `choose`. */
export async function findItems(choose) {
  const entry = (item) =>
    choose ? listEntry(itemButton(item, () => choose(item))) : listEntry(...describe(item));
  byId("matches").classList.add("outdated");
  try {
    const { items, complete } = await call("items", { search: { q: byId("search").value } });
    const none = items.length ? "" : "Nothing matches.";
    show(items.map(entry), complete ? none : "Type more to narrow the list.");
  } catch (error) {
    if (needsToken(error)) shutOut(error);
    else if (!wasAbandoned(error)) show([], error.message);
  }
}
