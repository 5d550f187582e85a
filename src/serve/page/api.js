// Calls to the server. The token lives only here, so a reload asks for it again.

const TOKEN_CHARACTERS = /^[!-~]+$/;
const pending = new Map();
let token = "";

/** Throws for what cannot be a token, which `fetch` may refuse to send. */
export function setToken(text) {
  if (!TOKEN_CHARACTERS.test(text)) {
    throw new Error("A token has only ASCII letters, digits and punctuation.");
  }
  token = text;
}

export const hasToken = () => token !== "";
export const wasAbandoned = (error) => error.name === "AbortError";
export const needsToken = (error) => error.status === 401;
export const abandon = (purpose) => pending.get(purpose)?.abort();

/** Abandons the previous call for that purpose, so that its answer cannot come last. */
export async function call(route, { search = {}, body, purpose = route } = {}) {
  abandon(purpose);
  pending.set(purpose, new AbortController());
  const { signal } = pending.get(purpose);
  const response = await fetch(`${route}?${new URLSearchParams(search)}`, {
    method: body ? "POST" : "GET",
    headers: token ? { authorization: `Bearer ${token}` } : {},
    body: JSON.stringify(body),
    signal,
  }).catch(() => null);
  const content = await response?.json().catch(() => null);
  signal.throwIfAborted();
  if (!response) throw new Error("The server cannot be reached.");
  if (response.ok && content) return content;
  const { status } = response;
  const message = content?.error ?? `The server's answer cannot be read (HTTP ${status}).`;
  throw Object.assign(new Error(message), { field: content?.field, status });
}
