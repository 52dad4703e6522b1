// What each node uses of each resource, how evenly, and how long the fleet is large enough.

import { cssPercent } from './chart.js';
import { h } from './dom.js';
import { amount, capitalize, count, dateTime, duration, percent, rate, ratio, resourceTitle } from './format.js';
import { badge, empty, expandable, hint, legend, panel, table } from './parts.js';
import { state } from './store.js';

/** The part of a limit from which a node is named, as in `foreshard status`. */
const NEAR_LIMIT = 0.9;
/** A weight below this is shown as 0.00. */
const NO_WEIGHT = 0.005;
const NODES_SHOWN = 4;

/** A cache is meant to fill its memory. */
const nearLimit = (node, { resource, use, limit }) => limit > 0 && use >= NEAR_LIMIT * limit && !(resource === 'memory' && node.cache);

/** Returns the resources that a node is nearly out of. */
export const shortages = (node) => node.resources?.filter((used) => nearLimit(node, used)) ?? [];

/** Returns the resource whose imbalance matters most to plans, if any counts. */
export function mostUneven({ resources = [] }) {
  const excess = (r) => r.weight * (r.imbalance - 1);
  return resources.filter((r) => r.weight >= NO_WEIGHT && r.imbalance > 0).sort((a, b) => excess(b) - excess(a))[0];
}

function nodeRows(id, rows, cells) {
  // One row more would take no more room than the button.
  return expandable(id, rows, rows.length > NODES_SHOWN + 1 ? NODES_SHOWN : rows.length,
    (shown) => h('dl.by-node', shown.map((row) => [h('dt', { title: row.node.name }, row.node.name), cells(row)])));
}

function useBars(kind, nodes) {
  const rows = nodes.flatMap((node) => node.resources?.filter((used) => used.resource === kind).map((used) => ({ node, ...used })) ?? [])
    .sort((a, b) => b.use - a.use);
  const highest = Math.max(...rows.map((row) => Math.max(row.use, row.peak))) || 1;
  // A limit far above the use would flatten the bars.
  const drawn = (row) => row.limit > 0 && row.limit <= 2.5 * highest;
  const top = Math.max(highest, ...rows.filter(drawn).map((row) => row.limit));
  return nodeRows(`resource ${kind}`, rows, (row) => [
    h('dd.use', { class: nearLimit(row.node, row) && 'bad', title: `Forecast peak ${amount(kind, row.peak)}` },
      h('i.peaks', { style: { width: cssPercent(row.peak / top) } }),
      h('i.loads', { style: { width: cssPercent(row.use / top) } }),
      drawn(row) && h('i.limit', { style: { left: cssPercent(row.limit / top) } })),
    h('dd.number', amount(kind, row.use), row.limit > 0 && h('span.hint', ` of ${amount(kind, row.limit)}`)),
  ]);
}

function weightBadge(r, outlook) {
  if (r.weight < NO_WEIGHT) return h('span', { title: 'It has no forecast yet, the nodes are idle, or --balance leaves it out' }, badge('', 'Does not count'));
  if (r === mostUneven(outlook) && r.imbalance > outlook.threshold) return badge('warn', 'Most uneven');
  return outlook.resources.every((other) => other === r || other.weight < r.weight) && badge('info', 'Counts most');
}

const meanUse = (kind, nodes) => nodes.reduce((sum, node) => sum + (node.resources?.find((used) => used.resource === kind)?.use ?? 0), 0) / nodes.length;

function resourceCard(r, outlook) {
  const figure = (name, value) => h('div', h('dt', name), h('dd', value));
  return h('article.resource', { key: r.resource, 'data-resource': r.resource },
    h('header', h('h3', capitalize(resourceTitle(r.resource)), r.resource === 'cpu' && h('small', ' % of a core')), weightBadge(r, outlook)),
    h('dl.figures',
      figure('Imbalance', r.imbalance ? ratio(r.imbalance) : '–'),
      figure('Forecast', r.forecast_imbalance ? ratio(r.forecast_imbalance) : '–'),
      figure('Weight', ratio(r.weight)),
      outlook.nodes.length > NODES_SHOWN + 1 && figure('Mean', amount(r.resource, meanUse(r.resource, outlook.nodes)))),
    useBars(r.resource, outlook.nodes));
}

function cacheCard(nodes) {
  const rows = nodes.map((node) => ({ node, hits: node.hit_ratio, evictions: node.evictions ?? 0 }))
    .sort((a, b) => b.evictions - a.evictions || (a.hits ?? 1) - (b.hits ?? 1));
  return h('article.resource', { key: 'cache', 'data-resource': 'cache' },
    h('header', h('h3', 'Hits and evictions')),
    nodes.some((node) => node.cache) && hint('A node that may evict keys is a cache, and full memory is normal for it.'),
    nodeRows('resource cache', rows, ({ hits, evictions }) => [
      h('dd.number', hits === undefined ? '–' : `${(100 * hits).toFixed(1)}%`, h('span.hint', ' hits')),
      h('dd.number', rate(evictions), h('span.hint', ' evicted/s')),
    ]));
}

export function resourcesPanel() {
  const { outlook } = state.data.status;
  // Requests alone are in the nodes' panel.
  if (!outlook.resources?.some((r) => r.resource !== 'requests')) return null;
  const cards = outlook.resources.map((r) => resourceCard(r, outlook));
  if (outlook.nodes.some((node) => node.cache || node.evictions > 0)) cards.push(cacheCard(outlook.nodes));
  return panel('resources', 'Resources', legend(['loads', 'Recent use'], ['peaks', 'Forecast peak'], ['limit', 'Limit']),
    h('div.resources', cards));
}

function capacityText({ full_at: fullAt, full_of: fullOf, week }, now) {
  if (!fullAt) return `Enough for the next week, whose peak takes ${percent(week.use)} of the fleet’s limit of ${resourceTitle(week.resource)}.`;
  const left = (Date.parse(fullAt) - Date.parse(now)) / 1000;
  return `Even if perfectly balanced, the fleet is too small for its ${resourceTitle(fullOf)} ${left > 0 ? `from ${dateTime(fullAt)} UTC, in ${duration(left)}` : 'now'}.`;
}

export function capacityPanel() {
  const { now, nodes, outlook: { active, capacity, nodes: expected } } = state.data.status;
  if (!active) return null;
  if (!capacity) {
    return panel('capacity', 'Capacity', null, empty('Not known yet', 'It takes a forecast and a limit: ', h('code', 'maxmemory'), ', or one given with ', h('code', 'foreshard node set'), '.'));
  }
  const unknown = ['cpu', 'network'].filter((kind) => expected.some((node) => node.resources?.some((used) => used.resource === kind && !used.limit)));
  const needs = (n) => (n > nodes.length ? h('strong.short', count(n)) : count(n));
  const row = (period, needed) => [period, needs(needed.balanced), needs(needed.unbalanced), `${percent(needed.use)} ${resourceTitle(needed.resource)}`];
  return panel('capacity', 'Capacity', capacity.full_at && badge('bad', 'Needs more nodes'),
    h('p', capacityText(capacity, now)),
    table(['Nodes needed', 'Balanced ', 'As placed ', 'Peak use '], [row('Next day', capacity.day), row('Next week', capacity.week)]),
    unknown.length > 0 && hint(`This leaves out ${unknown.map(resourceTitle).join(' and ')}, for lack of a limit: `, h('code', 'foreshard node set'), ' states one.'));
}
