// The items that the user has chosen. The list announces an edit with a `change` event.

import { abandon, call } from "./api.js";
import { byId } from "./dom.js";
import { describe, itemButton, listEntry } from "./item.js";

const list = byId("history");
const buttons = () => [...list.querySelectorAll("button")];
const announce = () => list.dispatchEvent(new Event("change", { bubbles: true }));

function remove({ currentTarget, detail: clicks }) {
  const entry = currentTarget.parentElement;
  const neighbour = entry.nextElementSibling ?? entry.previousElementSibling;
  // Only for the keyboard: on a phone, focus in the search box would cover half of the screen.
  if (clicks === 0) (neighbour?.firstElementChild ?? byId("search")).focus();
  entry.remove();
  announce();
}

const entryOf = (item) => listEntry(Object.assign(itemButton(item, remove), { value: item.item }));

export const historyNames = () => buttons().map((button) => button.value);

export function addToHistory(item) {
  list.append(entryOf(item));
  list.scrollTop = list.scrollHeight;
  announce();
}

/** Shows the names at once, and their titles as the server finds them. */
export async function setHistory(names) {
  abandon("titles");
  list.replaceChildren();
  for (const item of names) list.append(entryOf({ item }));
  // One at a time, because the server runs only a few searches at once.
  for (const name of new Set(names)) {
    try {
      const { items } = await call("items", { search: { q: name }, purpose: "titles" });
      const found = items.find(({ item }) => item === name);
      const places = found ? buttons().filter((button) => button.value === name) : [];
      for (const button of places) button.replaceChildren(...describe(found));
    } catch (error) {
      // A 400 is about this name alone. The query needs no titles, so nothing is reported.
      if (error.status !== 400) return;
    }
  }
}
