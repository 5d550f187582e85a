// Shows an error beside its cause, and on the screen.

import { byId } from "./dom.js";

const problem = byId("problem");
const controls = [...document.querySelectorAll("[data-field]")];
let isPinned = false;

function keepInView() {
  if (isPinned) problem.scrollIntoView({ block: "nearest" });
}

// Matches and titles may arrive later and push the error away. It stays until the user moves on.
new ResizeObserver(keepInView).observe(byId("query"));
for (const type of ["pointerdown", "keydown", "input", "wheel"]) {
  window.addEventListener(type, () => (isPinned = false), { capture: true, passive: true });
}

export function clearProblem() {
  problem.hidden = true;
  for (const control of controls) control.removeAttribute("aria-invalid");
}

export function showProblem(error) {
  clearProblem();
  const isShown = (control) => !control.closest("[hidden]");
  const blamed = controls.filter(({ dataset }) => dataset.field === error.field).filter(isShown);
  for (const control of blamed) control.setAttribute("aria-invalid", true);
  if (blamed.length) blamed[0].closest("section").append(problem);
  else byId(byId("app").hidden ? "connection" : "answer").prepend(problem);
  problem.textContent = error.message;
  problem.hidden = false;
  isPinned = true;
  keepInView();
}
