// The top of the page: the fleet, the planner's decision, and anything that is wrong.

import { actionButton } from './actions.js';
import { hasToken } from './api.js';
import { h } from './dom.js';
import { duration, goDuration, percent, pluralize, rate, ratio, resourceTitle, when } from './format.js';
import { nodesOf, overloaded } from './nodes.js';
import { badge, formatMessage } from './parts.js';
import { windowAge } from './pipeline.js';
import { mostUneven } from './resources.js';
import { state, useToken } from './store.js';

const KINDS = { ring: 'Ring', cluster: 'Cluster', watched: 'Watched' };
const CONNECTIONS = { live: ['good', 'Live'], lost: ['bad', 'Offline'], unready: ['warn', 'Waiting'] };
const SECTIONS = [['heat', 'Key space'], ['nodes', 'Nodes'], ['plans', 'Plans'], ['top', 'Keys'], ['stages', 'Stages']];

const CAUSES = {
  draining: ['info', 'A node is draining'],
  capacity: ['bad', 'Overload ahead'],
  imbalance: ['warn', 'The load is uneven'],
  fanout: ['info', 'Related keys are scattered'],
  fragmented: ['info', 'The slot map is fragmented'],
  'no-load': ['', 'No load to plan from'],
  paused: ['warn', 'Moves are paused'],
  home: ['info', 'Slots are kept at home'],
  balanced: ['good', 'The fleet is balanced'],
  uncertain: ['', 'Too early to tell'],
  dismissed: ['', 'Holding back'],
  'in-flight': ['info', 'Waiting for moves'],
  'no-budget': ['warn', 'The churn budget is spent'],
  'no-gain': ['', 'No move is worth its cost'],
  measuring: ['info', 'Measuring the last plan'],
  blocked: ['warn', 'Moves are blocked'],
  'standing-by': ['', 'Standing by'],
  'catching-up': ['info', 'Catching up'],
  stale: ['bad', 'The figures are stale'],
};

function pauseButton({ paused, outlook }) {
  if (paused) {
    const question = { title: 'Resume moves?', text: 'The moves that are held go on, and the planner plans again.', yes: 'Resume', tone: 'primary' };
    return actionButton({ label: 'Resume moves', path: ['resume'], question, done: 'Moves go on.', tone: 'primary' });
  }
  return outlook.mode !== 'advise' && actionButton({ label: 'Pause moves', path: ['pause'], done: 'Moves are paused.' });
}

export function pageHeader() {
  const { status } = state.data;
  const indicator = CONNECTIONS[state.connection];
  return h('header.masthead', { tabindex: -1 },
    h('h1', h('img', { src: 'console/icon.svg', alt: '', width: 22, height: 22 }), 'Foreshard'),
    status && h('p.identity', h('strong', status.fleet),
      `${KINDS[status.kind]} · ${pluralize(status.nodes.length, 'node')} · ${status.outlook.mode} mode · epoch ${status.epoch}`,
      status.outlook.ranges > 0 && ` · ${pluralize(status.outlook.ranges, 'slot range')}`),
    status && h('nav', { 'aria-label': 'Sections' }, SECTIONS.map(([id, title]) => h('a', { href: `#${id}` }, title))),
    h('div.session',
      indicator && h('span.pulse', { class: indicator[0] }, indicator[1], state.connection === 'live' && h('span.hint', `${new Date(status.now).toISOString().slice(11, 19)} UTC`)),
      status && pauseButton(status),
      hasToken() && h('button.link', { key: 'forget', onclick: () => useToken('') }, 'Forget token')));
}

function tile(name, value, unit, note) {
  return h('div', h('dt', name), h('dd.value', value || '–', value && unit && h('small', unit)), h('dd.hint', note));
}

function peakTile(nodes, now) {
  const fullness = (node) => node.peak / node.capacity;
  const rated = nodes.every((node) => node.capacity > 0);
  const [top] = nodes.filter((node) => node.peak_time).sort((a, b) => (rated ? fullness(b) - fullness(a) : b.peak - a.peak));
  if (!top) return tile('Highest peak', '', '', 'no forecast');
  return tile('Highest peak', rated ? percent(fullness(top)) : rate(top.peak), rated ? 'of capacity' : '/s', `${top.name} at ${when(top.peak_time, now)}`);
}

/** Gives the imbalance of the resource that matters most, which is requests where nothing else is measured. */
function imbalanceTiles(outlook, load) {
  const other = mostUneven(outlook);
  const shown = other && other.resource !== 'requests' ? other : load > 0 && outlook;
  return [
    tile('Imbalance', shown && ratio(shown.imbalance), '', shown?.resource ? `in ${resourceTitle(shown.resource)}` : 'busiest node ÷ its share'),
    tile('Forecast imbalance', shown && ratio(shown.forecast_imbalance), '', outlook.threshold ? `threshold ${ratio(outlook.threshold)}` : 'no forecast'),
  ];
}

function headline({ cause, last_window: window }, nodes) {
  if (cause === 'capacity' && nodes.some(overloaded)) return ['bad', 'Overloaded'];
  if (cause === 'no-load' && !window) return ['', 'Waiting for the first window'];
  return CAUSES[cause] ?? ['', cause];
}

export function summary() {
  const { status } = state.data;
  const { outlook } = status;
  const nodes = nodesOf(status);
  const load = nodes.reduce((sum, node) => sum + node.load, 0);
  const [tone, title] = headline(outlook, nodes);
  const [age, [nearest]] = [windowAge(status), outlook.accuracy];
  return h('section.summary', { 'aria-label': 'Summary' },
    h('div.verdict', { class: tone },
      h('h2', title, outlook.nodes_needed > nodes.length && badge('bad', `Needs ${outlook.nodes_needed} nodes`)),
      h('p', formatMessage(outlook.reason), !outlook.active && ' If another is active, loads and proposals are on that one’s console.')),
    h('dl.tiles',
      tile('Load', load > 0 && rate(load), '/s', 'recent, all nodes'),
      imbalanceTiles(outlook, load),
      peakTile(nodes, status.now),
      tile('Forecast error', nearest && percent(nearest.error), '', nearest ? `${duration(goDuration(nearest.lead))} ahead` : 'no score'),
      tile('Last window', age !== null && duration(age), 'ago', `windows of ${duration(status.interval_seconds)}`)));
}
