// The planner's API. Paths are relative, so the console works behind a proxy that adds a prefix.

const TOKEN = 'foreshard-token';

/** The token lasts as long as the tab. Where storage is forbidden, it lasts as long as the page. */
let token = '';
try {
  token = sessionStorage.getItem(TOKEN) ?? '';
} catch {
  // See above.
}

export const hasToken = () => token !== '';

export function setToken(value) {
  token = value;
  try {
    if (value) sessionStorage.setItem(TOKEN, value);
    else sessionStorage.removeItem(TOKEN);
  } catch {
    // See above.
  }
}

/** An answer other than 200. Its status is 0 if no planner answered. */
export class Failure extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function call(method, path, seconds) {
  const headers = { 'Foreshard-User': 'console' };
  if (token) headers.Authorization = `Bearer ${token}`;
  let response;
  let body;
  try {
    response = await fetch(`v1/${path}`, { method, headers, cache: 'no-store', signal: AbortSignal.timeout(seconds * 1000) });
    body = await response.json();
  } catch {
    throw new Failure(0, response ? `something else answered, with status ${response.status}` : 'there is no answer');
  }
  if (!response.ok) throw new Failure(response.status, body?.error ?? `status ${response.status}`);
  return body;
}

export const get = (path) => call('GET', path, 8);
export const post = (...parts) => call('POST', parts.map(encodeURIComponent).join('/'), 40);
