// What stands in for the page until the server has let it in.

import { abandon, hasToken, needsToken, setToken } from "./api.js";
import { byId } from "./dom.js";
import { clearProblem, showProblem } from "./problem.js";

export function letIn() {
  byId("sign-in").hidden = byId("retry").hidden = true;
  byId("app").hidden = false;
}

/** Leaves a way on after any error: the token's form if it was ever needed, or else a retry. */
export function shutOut(error) {
  for (const route of ["retrieve", "items"]) abandon(route);
  byId("app").hidden = true;
  if (needsToken(error)) byId("sign-in").hidden = false;
  byId("retry").hidden = !byId("sign-in").hidden;
  if (needsToken(error) && !hasToken()) clearProblem();
  else showProblem(error);
  byId("token").focus();
  byId("token").select();
}

export function onAttempt(connect) {
  byId("retry").onclick = connect;
  byId("sign-in").onsubmit = (event) => {
    event.preventDefault();
    try {
      setToken(byId("token").value.trim());
    } catch (error) {
      return shutOut(error);
    }
    connect();
  };
}
