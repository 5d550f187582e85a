// How an item is shown, wherever it is listed.

import { element } from "./dom.js";

export const titleOf = ({ item, attributes }) =>
  String(attributes?.title ?? attributes?.name ?? item);

/** The title, and below it the name and the attributes, since many items may share a title. */
export function describe(item) {
  const title = titleOf(item);
  const details = Object.entries(item.attributes ?? {})
    .filter(([, value]) => value !== title)
    .map(([name, value]) => `${name} ${value}`);
  if (item.item !== title) details.unshift(item.item);
  return [element("span", "title", title), element("span", "note", details.join(" · "))];
}

export function itemButton(item, onclick) {
  const button = Object.assign(element("button", ""), { type: "button", onclick });
  button.append(...describe(item));
  return button;
}

export function listEntry(...content) {
  const entry = element("li", "");
  entry.append(...content);
  return entry;
}
