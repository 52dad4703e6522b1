// The planner's API. Paths are relative, so the console works behind a proxy that adds a prefix.

const TOKEN = 'foreshard-token';
const READ_SECONDS = 8;
/** The planner itself gives up on an action after 30. */
const ACTION_SECONDS = 40;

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

/** Returns why the planner's process is not ready, or an empty string if it is or does not say. */
export async function readinessProblem() {
  try {
    const response = await fetch('ready', { cache: 'no-store', signal: AbortSignal.timeout(READ_SECONDS * 1000) });
    return response.status === 503 ? (await response.text()).trim().slice(0, 400) : '';
  } catch {
    return '';
  }
}

export const get = (path) => call('GET', path, READ_SECONDS);
export const post = (...parts) => call('POST', parts.map(encodeURIComponent).join('/'), ACTION_SECONDS);
