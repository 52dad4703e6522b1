// Who the load is: the hash tags, key patterns, keys, commands and clients that use the nodes most.

import { h } from './dom.js';
import { amount, duration, keyName, percent, resourceTitle } from './format.js';
import { empty, expandable, hint, loaded, meter, panel, table, toggleGroup } from './parts.js';
import { setView, state } from './store.js';

const DIMENSIONS = {
  tag: ['Tags', 'Hash tag', 'No key in the events has a {hash tag}'],
  pattern: ['Patterns', 'Key pattern', 'The events have no key names: they are redacted, or only slots are measured'],
  key: ['Keys', 'Key', 'The events have no key names: only slots are measured'],
  command: ['Commands', 'Command', 'No event names its command'],
  client: ['Clients', 'Client', 'No event has its client’s address'],
};
const COLUMNS = { requests: 'Accesses', cpu: 'CPU', network: 'Network', memory: 'Memory' };

function topTable({ by, sort, node, seconds, total, entries }) {
  if (!total.requests) return empty('No accesses have been reported lately', 'The analyzers report every 5 seconds.');
  if (!entries.length) return empty(total[sort] ? DIMENSIONS[by][2] : `No event says what it cost in ${resourceTitle(sort)}`);
  const kinds = Object.keys(COLUMNS).filter((kind) => entries.some((entry) => entry.use[kind] > 0));
  const share = (entry) => (node ? entry.node_share : entry.fleet_share)[sort];
  const titles = [DIMENSIONS[by][1], `Of ${node ? 'the node’s' : 'all'} ${resourceTitle(sort)} `, ...kinds.map((kind) => `${COLUMNS[kind]} `), ...(node ? [] : ['Most on '])];
  return [
    expandable('top', entries, 6, (shown) => table(titles, shown.map((entry) => [
      h('code.keyname', { dir: 'ltr' }, by === 'tag' ? `{${keyName(entry)}}` : keyName(entry)),
      [h('span.part', percent(share(entry))), meter(share(entry))],
      ...kinds.map((kind) => (entry.use[kind] > 0 ? amount(kind, entry.use[kind]) : '–')),
      ...(node ? [] : [[entry.node, entry.node_share[sort] > 0 && h('span.hint', ` ${percent(entry.node_share[sort])} there`)]]),
    ]))),
    hint(`Over the last ${duration(seconds)}.`, kinds.includes('cpu') && ' CPU is in percent of a core.'),
  ];
}

export function topPanel() {
  const { view, data: { top } } = state;
  const sorts = ['requests', 'cpu', 'network'].filter((kind) => top?.total[kind] > 0 || kind === view.sort);
  return panel('top', 'Who the load is', h('div.controls',
    view.node && h('button.chip', { onclick: () => setView({ node: '' }), 'aria-label': `Count all nodes, and not only ${view.node}` }, `node ${view.node}`, h('span', '×')),
    toggleGroup('What to list', Object.entries(DIMENSIONS).map(([by, [title]]) => [by, title]), view.by, (by) => setView({ by })),
    sorts.length > 1 && toggleGroup('Rank by', sorts.map((kind) => [kind, COLUMNS[kind]]), view.sort, (sort) => setView({ sort }))),
  loaded('top', topTable));
}
