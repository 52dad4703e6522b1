// All that the page shows, and the polling that keeps it fresh.

import { get, hasToken, readinessProblem, setToken } from './api.js';

export const state = {
  /** connection is connecting, live, lost, unready or locked; problem says why it is not live. */
  connection: 'connecting',
  problem: '',
  lastResponseAt: 0,
  /** data has each route's last answer, and failures the message of each that is failing. */
  data: {},
  failures: {},
  view: { step: 0, node: '', slots: '', colour: '', filter: '', by: 'pattern', sort: 'requests' },
  expanded: new Set(),
  hover: null,
  focus: null,
  readOnly: false,
  notice: null,
};

let listener = () => {};
let drawQueued = false;

export function onChange(draw) {
  listener = draw;
}

export function update(changes = {}) {
  Object.assign(state, changes);
  if (drawQueued) return;
  drawQueued = true;
  queueMicrotask(() => {
    drawQueued = false;
    listener();
  });
}

export function setView(changes) {
  update({ view: { ...state.view, ...changes } });
  if (state.connection === 'live') fetchDetails();
}

export function useToken(token) {
  setToken(token);
  latestRequests.clear();
  update({ readOnly: false, notice: null });
  return refresh();
}

/** latestRequests has, for each route, what its latest request was for. */
const latestRequests = new Map();

/** Fetches a route, unless a request for it is in flight or its version is unchanged. */
async function fetchPart(name, path, version, fetcher = get) {
  const last = latestRequests.get(name);
  if (last?.path === path && (last.waiting || last.version === version)) return;
  const request = { path, version, waiting: true };
  latestRequests.set(name, request);
  try {
    const answer = await fetcher(path);
    if (latestRequests.get(name) !== request) return;
    state.data[name] = answer;
    delete state.failures[name];
  } catch (failure) {
    if (latestRequests.get(name) !== request) return;
    request.version = null;
    state.failures[name] = failure.message;
    // The node on view has left the fleet, or the planner has come back with other windows.
    if ([400, 404].includes(failure.status)) state.view = { ...state.view, step: 0, node: '', slots: '' };
  }
  request.waiting = false;
  update();
}

function query(parameters) {
  return new URLSearchParams(Object.entries(parameters).filter(([, value]) => value));
}

function fetchDetails() {
  const { data: { status }, view, lastResponseAt } = state;
  const { active, cause, last_window: window, forecast_imbalance: imbalance } = status.outlook;
  const decision = [status.epoch, status.nodes.map((node) => [node.name, node.slots]), active, cause, window, imbalance].join();
  fetchPart('plans', 'plans?limit=5', lastResponseAt);
  fetchPart('hot', 'hot?all=true&limit=50', lastResponseAt);
  fetchPart('actions', 'actions', lastResponseAt);
  fetchPart('unready', 'ready', lastResponseAt, readinessProblem);
  fetchPart('stages', 'stages', Math.floor(lastResponseAt / 5000));
  fetchPart('top', `top?${query({ by: view.by, sort: view.sort, node: view.node })}`, Math.floor(lastResponseAt / 2500));
  fetchPart('groups', 'groups', decision);
  fetchPart('load', `load?${query({ step_seconds: view.step })}`, decision);
  fetchPart('heat', `heatmap?${query({ step_seconds: view.step, node: view.node, slots: view.slots })}`, decision);
}

let refreshes = 0;

export async function refresh() {
  const sequence = ++refreshes;
  try {
    const status = await get('status');
    if (sequence !== refreshes) return;
    if (state.connection !== 'live') latestRequests.clear();
    state.data.status = status;
    update({ connection: 'live', problem: '', lastResponseAt: Date.now() });
    fetchDetails();
  } catch (failure) {
    if (sequence === refreshes) fail(failure);
  }
}

function fail({ status, message }) {
  if (status !== 401 && status !== 403) {
    update({ connection: status === 503 ? 'unready' : 'lost', problem: message });
    return;
  }
  const wrong = hasToken() ? 'the planner does not know that token' : '';
  setToken('');
  latestRequests.clear();
  update({ connection: 'locked', problem: status === 403 ? message : wrong, data: {}, failures: {} });
}

/** Asks about every second, less often if answers are slow, and not at all for a hidden tab. */
export async function poll() {
  const began = performance.now();
  if (state.connection === 'connecting' || (!document.hidden && state.connection !== 'locked')) await refresh();
  setTimeout(poll, Math.min(Math.max(1000, 5 * (performance.now() - began)), 5000));
}
