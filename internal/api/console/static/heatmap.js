// The key space over time, going on into the forecast.

import { clamp, columnTitle, cssPercent, nowLine, plot, timeAxis, timeline, tooltip, valueTicks } from './chart.js';
import { h } from './dom.js';
import { compact, duration, pluralize, rate, slots } from './format.js';
import { empty, hint, loaded, panel, toggleGroup } from './parts.js';
import { setView, state } from './store.js';

export const dark = matchMedia('(prefers-color-scheme: dark)');

// Each ramp only grows darker, or only lighter, so it reads the same without its hues.
const RAMPS = {
  light: ['#f5f3ee', '#fbe0a8', '#f5a05b', '#d9544f', '#8f2468', '#38124f'],
  dark: ['#1c1f2a', '#3b2260', '#8a2f77', '#d9544f', '#f7a350', '#fdf0b5'],
};
const CANVAS_WIDTH = 2048;
const LABEL_HEIGHT = 15;
const MAX_NAMES = 6;
/** A slot is labelled from this part of an average node's load. */
const NAMED_SHARE = 0.05;

const ramp = () => RAMPS[dark.matches ? 'dark' : 'light'];

function palette() {
  const stops = ramp().map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  return Array.from({ length: 256 }, (_, i) => {
    const place = (i / 256) * (stops.length - 1);
    const [from, to] = stops.slice(Math.floor(place));
    return `rgb(${from.map((channel, c) => Math.round(channel + (to[c] - channel) * (place % 1)))})`;
  });
}

/** A few hot cells would wash out the others, so then the scale is a square root. */
function scaleOf(rows, colour) {
  const values = Float64Array.from(rows.flatMap((row) => row[colour])).sort();
  const max = valueTicks(values.at(-1), 8).at(-1);
  return { max, power: values.at(-1) > 4 * values[values.length >> 1] ? 2 : 1 };
}

/** Gives each row its place in pixels, and gathers each node's rows in a band. */
function arrange(map) {
  const { rows } = map;
  const byNode = map.by === 'node';
  const height = clamp(Math.round(300 / rows.length), rows.length > 256 ? 1 : 3, 24);
  const gap = byNode && !wholeNodes(map) ? 4 : 0;
  const bands = [];
  let top = 0;
  const places = rows.map((row, i) => {
    if (!byNode || state.view.node || row.node !== rows[i - 1]?.node) {
      top += i && row.node !== rows[i - 1].node ? gap : 0;
      bands.push({ label: bandLabel(row, byNode), top, height: 0 });
    }
    bands.at(-1).height += height;
    top += height;
    return top - height;
  });
  return { places, bands, rowHeight: height, height: top };
}

function bandLabel(row, byNode) {
  if (!byNode) return row.range.split('-')[0];
  if (!state.view.node) return row.node;
  return row.slots === 1 ? row.range : 'the rest';
}

/** Labels as many bands as there is room for. */
function rowAxis({ bands, height }) {
  const every = 2 ** Math.ceil(Math.log2(Math.max((LABEL_HEIGHT * bands.length) / height, 1)));
  return bands.filter((_, i) => i % every === (state.view.node ? (bands.length - 1) % every : 0)).map((band) =>
    h('span.band', { style: { top: `${band.top + band.height / 2}px` } }, band.label));
}

function paint(canvas, { map, time, layout, scale, colour }) {
  const context = canvas.getContext('2d');
  const colours = palette();
  context.clearRect(0, 0, canvas.width, canvas.height);
  time.columns.forEach(({ start, end }, c) => {
    const left = Math.round(time.x(start) * CANVAS_WIDTH);
    const width = Math.round(time.x(end) * CANVAS_WIDTH) - left;
    map.rows.forEach((row, r) => {
      context.fillStyle = colours[Math.round(255 * Math.min(row[colour][c] / scale.max, 1) ** (1 / scale.power))];
      context.fillRect(left, layout.places[r], width, layout.rowHeight);
    });
  });
}

let prepared = {};

/** Where a row is a whole node, its total is what matters. Elsewhere a total would drown the hot slots. */
const colourOf = (map) => state.view.colour || (map && wholeNodes(map) ? 'total' : 'busiest');
const wholeNodes = (map) => map.by === 'node' && map.rows.length > 1 && new Set(map.rows.map((row) => row.node)).size === map.rows.length;

function prepare(map) {
  const colour = colourOf(map);
  if (prepared.map !== map || prepared.colour !== colour || prepared.dark !== dark.matches) {
    prepared = { map, colour, layout: arrange(map), dark: dark.matches, time: timeline(map), scale: scaleOf(map.rows, colour) };
  }
  return prepared;
}

const rowId = (row) => row.range ?? row.node;

function rowTitle(map, row) {
  const what = row.range ? slots(row.range) : pluralize(row.slots, 'slot');
  const alone = map.rows.filter((other) => other.node === row.node).length === 1;
  const title = row.node ? `${!row.range && !alone ? 'The other ' : ''}${what} of ${row.node}` : `${what}, on several nodes`;
  return title.replace(/^s/, 'S');
}

const nameIn = (names, field, value) => names?.find((entry) => entry[field] === value)?.name;

/** Names the hottest rows by the tag, key or pattern behind them, each name once and without overlaps. */
function rowNames({ map, time, layout }) {
  const latest = time.indexAt(time.latest);
  const nodes = state.view.node ? 1 : state.data.status.nodes.length;
  const least = (NAMED_SHARE * map.rows.reduce((sum, row) => sum + row.total[latest], 0)) / nodes;
  const named = map.rows.map((row, r) => {
    const ofSlot = row.busiest[latest] >= Math.max(least, row.total[latest] / 8) && nameIn(map.slot_names, 'slot', row.busiest_slot[latest]);
    const name = ofSlot || (map.by === 'node' && row.slots > 1 && nameIn(map.node_names, 'node', row.node));
    return { name, load: row.total[latest], middle: layout.places[r] + layout.rowHeight / 2 };
  }).filter(({ name }) => name).sort((a, b) => b.load - a.load);
  const shown = [];
  for (const row of named) {
    if (shown.length < MAX_NAMES && shown.every((other) => other.name !== row.name && Math.abs(other.middle - row.middle) > LABEL_HEIGHT + 2)) shown.push(row);
  }
  return shown.map(({ name, middle }) => h('span.rowname', { dir: 'ltr', style: { top: `${middle}px` } }, name));
}

function zoomIn(map, row) {
  if (map.by === 'node') setView({ node: row.node });
  else if (row.slots > 1) setView({ slots: row.range });
}

const allSlots = () => `0-${state.data.status.slots - 1}`;
const zoomed = () => state.view.node || (state.view.slots && state.view.slots !== allSlots());
const zoomOut = () => setView({ node: '', slots: state.view.slots && allSlots() });

function heatPlot(map) {
  const frame = prepare(map);
  const { time, layout } = frame;
  const { rows } = map;
  // A cursor follows its row when the rows are sorted anew.
  const cursorAt = (r, at) => ({ r, id: rowId(rows[r]), at });
  const rowOf = ({ r, id }) => {
    const found = rows.findIndex((row) => rowId(row) === id);
    return found < 0 ? Math.min(r, rows.length - 1) : found;
  };
  const details = (cursor) => {
    const [r, c] = [rowOf(cursor), time.indexAt(cursor.at)];
    const [row, column, top] = [rows[r], time.columns[c], layout.places[r]];
    const [left, right] = [time.x(column.start), time.x(column.end)];
    const slotName = row.busiest[c] > 0 && nameIn(map.slot_names, 'slot', row.busiest_slot[c]);
    const nodeName = row.slots > 1 && nameIn(map.node_names, 'node', row.node);
    return [
      h('span.cell', { style: { left: cssPercent(left), width: cssPercent(right - left), top: `${top}px`, height: `${layout.rowHeight}px` } }),
      tooltip(left > 0.5 ? left : Math.min(right, 0.5), top / layout.height, rowTitle(map, row), columnTitle(column),
        [row.slots > 1 ? 'Together' : 'Load', `${rate(row.total[c])} /s`],
        row.slots > 1 && row.busiest[c] > 0 && [`Busiest, slot ${row.busiest_slot[c]}`, `${rate(row.busiest[c])} /s`],
        slotName && [`Slot ${row.busiest_slot[c]} is mostly`, slotName],
        nodeName && ['The node is mostly', nodeName]),
    ];
  };
  const longest = Math.max(...layout.bands.map((band) => band.label.length));
  return h('div.heat', { style: { '--gutter': `${clamp(longest, 2, 22) + 1.5}ch` } }, plot('heat', {
    label: 'Load by slot and time. Arrow keys read it, Enter zooms in, and Escape zooms out.',
    style: { height: `${layout.height}px` },
    start: cursorAt(0, time.latest),
    locate: (x, y) => cursorAt(layout.places.findLastIndex((top) => top <= y * layout.height), time.timeAt(x)),
    move: (cursor, dx, dy) => cursorAt(clamp(rowOf(cursor) + dy, 0, rows.length - 1), time.stepFrom(cursor.at, dx)),
    details,
    open: (cursor) => zoomIn(map, rows[rowOf(cursor)]),
    back: zoomed() && zoomOut,
  },
  gaps(time),
  h('canvas', {
    width: CANVAS_WIDTH,
    height: layout.height,
    paint: (canvas) => {
      if (canvas.frame === frame) return;
      canvas.frame = frame;
      paint(canvas, frame);
    },
  }),
  h('span.era.past', { style: { left: 0, right: cssPercent(1 - time.x(time.edge)) } }, h('span', 'Measured')),
  time.edge < time.until && h('span.era.future', { style: { left: cssPercent(time.x(time.edge)), right: 0 } }, h('span', 'Forecast')),
  rowAxis(layout), rowNames(frame), timeAxis(time, 10), nowLine(time, true)));
}

function gaps({ columns, from, x }) {
  return columns.map(({ start }, c) => {
    const before = columns[c - 1]?.end ?? from;
    return start > before && h('span.gap', { style: { left: cssPercent(x(before)), right: cssPercent(1 - x(start)) } },
      x(start) - x(before) > 0.1 && h('span', 'No data'));
  });
}

function colourKey({ scale: { max, power }, colour }) {
  return h('div.key',
    h('span', colour === 'busiest' ? 'Busiest slot of the row, accesses/s' : 'All slots of the row, accesses/s'),
    h('span.ramp', { style: { background: `linear-gradient(to right, ${ramp()})` } },
      [0, 0.5, 1].map((at) => h('span.tick', { style: { left: cssPercent(at) } }, compact(max * at ** power)))));
}

function explanation(map) {
  const { kind } = state.data.status;
  const caveat = kind === 'watched' ? ' Here a slot only stands for a group of one node’s keys.' : '';
  if (map.by === 'range') return `Each row is ${pluralize(map.rows[0].slots, 'slot')}.${map.rows[0].slots > 1 ? ' Select one to zoom in.' : ''}${caveat}`;
  if (wholeNodes(map)) return `Each row is the slots that a node owns now. Select one to see its hottest.${caveat}`;
  return `A row for each of a node’s hottest slots, and one for the rest.${caveat}`;
}

function body(map) {
  const { kind, outlook, interval_seconds: interval } = state.data.status;
  if (!outlook.active) return empty('Only the active planner has the history', 'Open its console to see the load.');
  if (outlook.cause === 'catching-up' && !map.measured.length) return empty('The planner is catching up', 'Its history shows when it has.');
  if (!map.measured.length) {
    return empty('No window has closed yet', `The map begins one window (${duration(interval)}) after the first access. `,
      `If clients are running, check that ${kind === 'ring' ? 'they use the proxy or send events, and that ' : ''}the stages below are up.`);
  }
  if (!map.rows.length) return empty('This node owns no slots');
  return [heatPlot(map), h('footer', hint(explanation(map), ' Times are UTC.'), colourKey(prepare(map)))];
}

export function heatPanel() {
  const { view, data: { heat } } = state;
  const steps = heat?.steps_seconds ?? [];
  const subject = view.node ? `node ${view.node}` : slots(view.slots);
  return panel('heat', 'Key space', h('div.controls',
    zoomed() && h('button.chip', { onclick: zoomOut, 'aria-label': `Stop showing only ${subject}` }, subject, h('span', '×')),
    toggleGroup('Rows', [[false, 'By node'], [true, 'By slot']], Boolean(view.slots), (bySlot) => setView({ node: '', slots: bySlot ? allSlots() : '' })),
    toggleGroup('Colour', [['busiest', 'Busiest slot'], ['total', 'Total']], colourOf(heat), (colour) => setView({ colour })),
    steps.length > 1 && toggleGroup('How far back', steps.map((step) => [step, duration(48 * step)]), view.step || heat.step_seconds, (step) => setView({ step }))),
  loaded('heat', body));
}
