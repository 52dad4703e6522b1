// Each node's load, with its forecast, threshold and capacity.

import { clamp, columnTitle, cssPercent, line, nowLine, plot, svgBox, timeAxis, timeline, tooltip, valueAxis, valueTicks } from './chart.js';
import { h } from './dom.js';
import { clock, day, percent, pluralize, rate, resourceTitle, when } from './format.js';
import { badge, empty, expandable, formatMessage, hint, legend, panel } from './parts.js';
import { shortages } from './resources.js';
import { setView, state } from './store.js';

/** A larger fleet gets one chart of all its nodes, and cards for the most urgent. */
const FEW_NODES = 9;
const CARDS = 6;
/** A capacity this far above the load would flatten the chart, and is left off it. */
const FAR = 2.5;
/** An interval wider than this part of the chart would hide it, and is drawn only by its edges. */
const WIDEST_BAND = 0.4;

/** Joins each node with what the planner expects of it, which a new node lacks. */
export function nodesOf({ nodes, outlook }) {
  const expected = new Map(outlook.nodes.map((node) => [node.name, node]));
  return nodes.map((node) => {
    const seen = expected.get(node.name);
    const silent = outlook.silent_nodes?.includes(node.name) ?? false;
    return { ...node, load: 0, peak: 0, threshold: 0, ...seen, silent, known: Boolean(seen), capacity: seen?.capacity ?? node.capacity?.requests ?? 0 };
  });
}

export const overloaded = (node) => node.capacity > 0 && node.load > node.capacity;

function byUrgency(a, b) {
  const pressure = (node) => (node.threshold ? node.peak / node.threshold : 0);
  return b.silent - a.silent || Boolean(b.replica_of) - Boolean(a.replica_of)
    || shortages(b).length - shortages(a).length || Boolean(b.full_at) - Boolean(a.full_at) || b.draining - a.draining
    || Boolean(b.blockers) - Boolean(a.blockers) || pressure(b) - pressure(a);
}

function warning(node) {
  const { now } = state.data.status;
  if (node.silent) return badge('bad', 'Does not answer');
  if (node.replica_of) return badge('bad', 'Is a replica');
  if (node.draining) return badge('info', 'Draining');
  const short = shortages(node).find(({ resource }) => resource !== 'requests');
  if (short) return badge('bad', `${percent(short.use / short.limit)} of its ${short.resource === 'cpu' ? 'CPU' : short.resource}`);
  if (node.full_at && !(node.cache && node.full_of === 'memory')) {
    const what = { requests: 'Over capacity', network: 'Out of bandwidth' }[node.full_of] ?? `Out of ${resourceTitle(node.full_of)}`;
    const already = Date.parse(node.full_at) <= Date.parse(now) || (node.full_of !== 'memory' && overloaded(node));
    return badge('bad', already ? what : `${what} at ${when(node.full_at, now)}`);
  }
  if (node.peak > node.threshold) return badge('warn', 'Over threshold');
  if (node.blockers) return badge('warn', 'Gets no slots');
  return node.pins && badge('info', 'Pinned slots');
}

function ticksFor(nodes, loads, steps) {
  const highest = loads.reduce((a, b) => Math.max(a, b), Math.max(...nodes.map((node) => node.threshold)));
  const capacities = nodes.map((node) => node.capacity).filter((capacity) => capacity <= FAR * highest);
  return valueTicks(1.04 * Math.max(highest, ...capacities), steps);
}

function limits(node) {
  return [node.threshold > 0 && ['Threshold', `${rate(node.threshold)} /s`], node.capacity > 0 && ['Capacity', `${rate(node.capacity)} /s`]];
}

/** Returns lines through the middle of each column, broken where nothing was measured. */
function lineSegments({ columns, x }, first, values, top) {
  const all = [];
  values.forEach((value, i) => {
    const { start, end } = columns[first + i];
    if (i === 0 || columns[first + i - 1].end < start) all.push([[x(start), value / top]]);
    all.at(-1).push([x((start + end) / 2), value / top]);
    if (i === values.length - 1 || columns[first + i + 1].start > end) all.at(-1).push([x(end), value / top]);
  });
  return all;
}

/** Shades the stretches of an interval that are narrow enough, and draws the edges of the others. */
function intervalShapes(low, high) {
  const stretches = [];
  for (let i = 1; i < high.length; i++) {
    const wide = [i - 1, i].some((at) => high[at][1] - low[at][1] > WIDEST_BAND);
    if (stretches.at(-1)?.wide !== wide) stretches.push({ wide, first: i - 1 });
    stretches.at(-1).end = i + 1;
  }
  const path = (wide, draw) => stretches.filter((stretch) => stretch.wide === wide)
    .map(({ first, end }) => draw(low.slice(first, end), high.slice(first, end))).join('');
  return high.length > 0 && [
    h('path.interval', { d: path(false, (lows, highs) => `${line([...highs, ...lows.toReversed()])}Z`) }),
    h('path.edges', { d: path(true, (lows, highs) => line(lows) + line(highs)) }),
  ];
}

function loadPlot(node, series, time, ticks) {
  const top = ticks.at(-1);
  const past = series.measured.length;
  const [forecast, low, high] = [series.forecast, series.low, series.high].map((values) => lineSegments(time, past, values, top).flat());
  const measured = lineSegments(time, 0, series.measured, top);
  const level = (kind, value) => value > 0 && h(`path.${kind}`, { d: line([[0, value / top], [1, value / top]]) });
  const details = ({ at }) => {
    const c = time.indexAt(at);
    const column = time.columns[c];
    const load = c < past ? series.measured[c] : series.forecast[c - past];
    const x = time.x((column.start + column.end) / 2);
    return [
      h('span.dot', { style: { left: cssPercent(x), bottom: cssPercent(Math.min(load / top, 1)) } }),
      tooltip(x, 0, node.name, columnTitle(column), ['Load', `${rate(load)} /s`],
        c >= past && ['80% interval', `${rate(series.low[c - past])}–${rate(series.high[c - past])} /s`], ...limits(node)),
    ];
  };
  return plot(`node ${node.name}`, {
    label: `Load of node ${node.name} over time. The arrow keys read it.`,
    start: { at: time.latest },
    locate: (x) => ({ at: time.timeAt(x) }),
    move: ({ at }, dx) => ({ at: time.stepFrom(at, dx) }),
    details,
  }, valueAxis(ticks), timeAxis(time, 4), svgBox(
    intervalShapes(low, high),
    level('threshold', node.threshold), level('capacity', node.capacity),
    h('path.measured', { d: measured.map(line).join('') }),
    forecast.length > 0 && h('path.forecast', { d: line([measured.at(-1).at(-1), ...forecast.slice(1)]) }),
  ), nowLine(time));
}

function nodeDetails(node) {
  const cluster = state.data.status.kind === 'cluster';
  return [
    cluster ? node.id?.slice(0, 8) : node.addr,
    pluralize(node.slots, 'slot'),
    cluster && pluralize(node.replicas?.length ?? 0, 'replica'),
    node.weight !== 1 && `weight ${node.weight}`,
    node.zone,
    node.hit_ratio !== undefined && `${percent(node.hit_ratio)} hits`,
    node.evictions > 0 && `${rate(node.evictions)} evicted/s`,
  ].filter(Boolean).join(' · ');
}

/** Gives the minute of a time within a day, and else the day. */
function shortTime(time) {
  return Date.parse(time) - Date.parse(state.data.status.now) < 86400e3 ? clock(time).slice(0, 5) : day(time);
}

function card(node, chart) {
  const figure = (name, value) => h('div', h('dt', name), h('dd', value));
  return h('article.node', { key: node.name, 'data-node': node.name, class: node.name === state.view.node && 'chosen' },
    h('header', h('h3', node.name), warning(node)),
    h('dl.figures',
      figure('Load', node.known ? rate(node.load) : '–'),
      figure(node.peak_time ? `Peak, ${shortTime(node.peak_time)}` : 'Peak', node.known ? rate(node.peak) : '–'),
      figure('Threshold', node.threshold ? rate(node.threshold) : '–'),
      figure('Capacity', node.capacity ? rate(node.capacity) : '–')),
    chart,
    node.blockers?.map(({ text, remedy }) => h('p.blocker', formatMessage(`node ${text}: ${remedy}`))),
    node.pins?.map(({ slots, reason }) => h('p.blocker', formatMessage(`pinned slots (${slots.length > 40 ? `${slots.slice(0, 40)}…` : slots}): ${reason}`))),
    h('p.hint', { title: nodeDetails(node) }, nodeDetails(node)));
}

function cards(nodes) {
  const { load } = state.data;
  const series = new Map(load?.measured.length ? load.nodes.map((node) => [node.name, node]) : []);
  const time = series.size > 0 && timeline(load);
  // All cards have one scale. An early forecast's wide interval may run off its top.
  const loads = nodes.map((node) => series.get(node.name)).filter(Boolean)
    .flatMap((one) => [...one.measured, ...one.high.map((high, i) => Math.min(high, 1.3 * one.forecast[i]))]);
  const ticks = ticksFor(nodes, loads, 4);
  return h('div.nodes', { class: [2, 4].includes(nodes.length) && 'pairs' },
    nodes.map((node) => card(node, series.has(node.name) && loadPlot(node, series.get(node.name), time, ticks))));
}

/** Every node side by side, the highest forecast peak first. */
function fleetPlot(all) {
  const nodes = all.toSorted((a, b) => b.peak - a.peak);
  const ticks = ticksFor(nodes, nodes.flatMap((node) => [node.load, node.peak]), 6);
  const [top, width] = [ticks.at(-1), 1 / nodes.length];
  const bars = (field, inset) => nodes.map((node, i) => {
    const [left, right, y] = [(i + inset) * width, (i + 1 - inset) * width, node[field] / top];
    return `${line([[left, 0], [left, y], [right, y], [right, 0]])}Z`;
  }).join('');
  const level = (field) => nodes.map((node, i) => {
    const starts = node[field] !== nodes[i - 1]?.[field];
    const end = starts && nodes.findIndex((other, j) => j > i && other[field] !== node[field]);
    return starts && node[field] ? line([[i * width, node[field] / top], [end < 0 ? 1 : end * width, node[field] / top]]) : '';
  }).join('');
  const indexOf = (cursor) => Math.max(nodes.findIndex((node) => node.name === cursor.name), 0);
  const cursorAt = (i) => ({ name: nodes[clamp(i, 0, nodes.length - 1)].name });
  const details = (cursor) => {
    const i = indexOf(cursor);
    return [
      h('span.cell', { style: { left: cssPercent(i * width), width: cssPercent(width), top: 0, bottom: 0 } }),
      tooltip((i + 0.5) * width, 0, nodes[i].name, nodeDetails(nodes[i]),
        ['Load', `${rate(nodes[i].load)} /s`], ['Forecast peak', `${rate(nodes[i].peak)} /s`], ...limits(nodes[i])),
    ];
  };
  return h('div.fleet', plot('fleet', {
    label: 'Every node’s load and forecast peak. The arrow keys read it, and Enter selects a node.',
    start: cursorAt(0),
    locate: (x) => cursorAt(Math.floor(x * nodes.length)),
    move: (cursor, dx) => cursorAt(indexOf(cursor) + dx),
    details,
    open: ({ name }) => setView({ node: name, slots: '' }),
  }, valueAxis(ticks), svgBox(
    h('path.peaks', { d: bars('peak', 0.08) }), h('path.loads', { d: bars('load', 0.28) }),
    h('path.threshold', { d: level('threshold') }), h('path.capacity', { d: level('capacity') }),
  )), h('footer',
    hint(`All ${nodes.length} nodes, the highest forecast peak first. Select one to see it below and in the key space.`),
    legend(['loads', 'Load'], ['peaks', 'Forecast peak'])));
}

let listed = [];

function manyNodes(nodes) {
  const { filter, node: chosen } = state.view;
  const wanted = filter.trim().toLowerCase();
  const matches = (node) => [node.name, node.addr, node.id, node.zone, node.rack].some((text) => text?.toLowerCase().includes(wanted));
  // The cards keep their order while one of them is being read.
  if (![state.focus, state.hover].some((cursor) => cursor?.id.startsWith('node '))) listed = nodes.toSorted(byUrgency).map((node) => node.name);
  const rank = new Map(listed.map((name, i) => [name, name === chosen ? -1 : i]));
  const shown = nodes.filter(matches).sort((a, b) => (rank.get(a.name) ?? nodes.length) - (rank.get(b.name) ?? nodes.length));
  return [
    nodes.some((node) => node.peak > 0) && fleetPlot(nodes),
    h('div.filter',
      h('h3', wanted ? `${shown.length} of ${nodes.length} nodes` : 'Under most pressure'),
      h('input', { type: 'search', placeholder: 'Name, address or zone', 'aria-label': 'Find a node', oninput: (event) => setView({ filter: event.target.value }) })),
    shown.length ? expandable('nodes', shown, CARDS, cards) : empty('No node matches'),
  ];
}

export function nodesPanel() {
  const nodes = nodesOf(state.data.status);
  const key = legend(['measured', 'Measured'], ['forecast', 'Forecast'], ['interval', '80% interval'], ['threshold', 'Threshold'],
    nodes.some((node) => node.capacity) && ['capacity', 'Capacity']);
  return panel('nodes', ['Nodes ', h('small', 'accesses/s')], key, nodes.length > FEW_NODES ? manyNodes(nodes) : cards(nodes));
}
