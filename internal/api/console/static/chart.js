// What the charts share. Positions are parts of the plot, from 0 to 1, so nothing has to be measured.

import { h } from './dom.js';
import { clock, compact, dateTime, day } from './format.js';
import { state, update } from './store.js';

export const cssPercent = (part) => `${(100 * part).toFixed(3)}%`;
export const clamp = (n, low, high) => Math.min(Math.max(n, low), high);

/** Returns round values from zero to at least max, in up to so many steps. */
export function valueTicks(max, steps) {
  const rough = (max || 1) / steps;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 2.5, 5, 10].map((n) => n * power).find((n) => n >= rough);
  return Array.from({ length: Math.ceil((max || 1) / step) + 1 }, (_, i) => i * step);
}

export function valueAxis(ticks) {
  return ticks.map((value) => h('span.grid', { style: { bottom: cssPercent(value / ticks.at(-1)) } }, h('span', compact(value))));
}

const SECONDS = [1, 2, 5, 10, 15, 30];
const TIME_STEPS = [...SECONDS, ...SECONDS.map((n) => 60 * n), ...[1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 672].map((n) => 3600 * n)];

/** Lays out the columns of an answer that has a measured one. */
export function timeline({ measured, forecast }) {
  const read = (future) => ({ start, end }) => ({ start: Date.parse(start), end: Date.parse(end), future });
  const columns = [...measured.map(read(false)), ...forecast.map(read(true))];
  const edge = columns[measured.length - 1].end;
  const until = columns.at(-1).end;
  // A short history still gets a quarter of the width.
  const from = Math.min(columns[0].start, edge - (until - edge) / 3);
  const x = (time) => (time - from) / (until - from);
  const indexAt = (time) => Math.max(columns.findLastIndex((column) => column.start <= time), 0);
  return {
    columns, edge, from, until, x, indexAt,
    /** Cursors are times, so that they stay put while the columns shift. */
    timeAt: (part) => columns[indexAt(from + part * (until - from))].start,
    stepFrom: (time, by) => columns[clamp(indexAt(time) + by, 0, columns.length - 1)].start,
    latest: columns[measured.length - 1].start,
  };
}

export function timeAxis({ from, until, x }, most) {
  const step = 1000 * (TIME_STEPS.find((seconds) => (until - from) / seconds <= 1000 * most) ?? TIME_STEPS.at(-1));
  const ticks = [];
  for (let time = Math.ceil(from / step) * step; time <= until; time += step) {
    if (x(time) < 0.97) ticks.push(h('span.tick', { style: { left: cssPercent(x(time)) } }, time % 86400e3 ? clock(time) : day(time)));
  }
  return ticks;
}

export function nowLine({ x }, labelled) {
  const at = x(Date.parse(state.data.status.now));
  return at >= 0 && at <= 1 && h('span.now', { style: { left: cssPercent(at) } }, labelled && h('span', 'now'));
}

export function columnTitle({ start, end, future }) {
  return `${future ? 'Forecast' : 'Measured'} ${dateTime(start)}–${day(start) === day(end - 1) ? clock(end) : dateTime(end)} UTC`;
}

/** Lines are [name, value]. The box opens away from the nearer edges. */
export function tooltip(x, y, title, subtitle, ...lines) {
  return h('div.tooltip', { class: `${x > 0.5 ? 'left' : 'right'} ${y > 0.5 ? 'up' : 'down'}`, style: { left: cssPercent(x), top: cssPercent(y) } },
    h('strong', title),
    h('p', subtitle),
    h('dl', lines.filter(Boolean).map(([name, value]) => [h('dt', name), h('dd', value)])));
}

const STEPS = {
  ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1],
  Home: [-Infinity, 0], End: [Infinity, 0], PageUp: [0, -10], PageDown: [0, 10],
};

/**
 * A plot whose details show under the pointer, or under a cursor that the arrow keys move.
 * locate(x, y) and move(cursor, dx, dy) return cursors, and details(cursor) draws one.
 */
export function plot(id, { label, style, start, locate, move, details, open, back }, ...content) {
  const hovered = state.hover?.id === id && locate(...state.hover.at);
  const focused = state.focus?.id === id && state.focus.cursor;
  const pointed = (event) => {
    const box = event.currentTarget.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height].map((part) => clamp(part, 0, 0.9999));
  };
  const onpointermove = (event) => {
    const at = pointed(event);
    if (JSON.stringify(locate(...at)) !== JSON.stringify(hovered)) update({ hover: { id, at } });
  };
  const onkeydown = (event) => {
    const cursor = (state.focus?.id === id && state.focus.cursor) || start;
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    if (STEPS[event.key]) update({ hover: null, focus: { id, cursor: move(cursor, ...STEPS[event.key]) } });
    else if (event.key === 'Enter' && open) open(cursor);
    else if (event.key === 'Escape' && back) back();
    else if (event.key === 'Escape') update({ hover: null, focus: null });
    else return;
    event.preventDefault();
  };
  return h('div.plot', {
    key: id, tabindex: 0, role: 'application', 'aria-roledescription': 'chart', 'aria-label': label, class: open && 'opens', style,
    onpointermove, onkeydown,
    onpointerleave: () => update({ hover: null }),
    onclick: open && ((event) => open(locate(...pointed(event)))),
    onfocus: (event) => event.currentTarget.matches(':focus-visible') && update({ focus: { id, cursor: start } }),
    onblur: () => update({ focus: null }),
  }, content, h('div.details', { 'aria-live': hovered ? 'off' : 'polite' }, (hovered || focused) && details(hovered || focused)));
}

/** Holds shapes in a box of 1 by 1, whose y grows upwards. */
export function svgBox(...shapes) {
  return h('svg', { viewBox: '0 0 1 1', preserveAspectRatio: 'none', 'aria-hidden': true }, shapes);
}

export function line(points) {
  return points.map(([x, y], i) => `${i ? 'L' : 'M'}${x.toFixed(4)} ${(1 - y).toFixed(4)}`).join('');
}
