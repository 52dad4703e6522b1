// Pieces that several panels are made of.

import { h } from './dom.js';
import { capitalize, dateTime } from './format.js';
import { state, update } from './store.js';

export function panel(id, title, aside, ...body) {
  return h('section.panel', { key: id, id, tabindex: -1, 'aria-labelledby': `${id}-title` },
    h('header', h('h2', { id: `${id}-title` }, title), aside),
    body);
}

export const hint = (...text) => h('p.hint', text);
export const empty = (title, ...text) => h('div.empty', h('strong', title), h('p', text));

/** A tone is bad, warn, good, info or none. Its word carries the meaning, and its colour only repeats it. */
export const badge = (tone, text) => h('span.badge', { class: tone }, text);

/** Shows a route's answer with view, or why there is none. */
export function loaded(name, view) {
  const failure = state.connection === 'live' && state.failures[name];
  if (failure) return empty('Not available', formatMessage(failure));
  return state.data[name] ? view(state.data[name]) : h('div.empty', h('p', 'Loading…'));
}

/** Sets one of the planner's remarks as a sentence, with its `commands` and its times made easy to read. */
export function formatMessage(remark) {
  const text = capitalize(remark)
    .replaceAll('\n', '; ')
    .replace(/(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(Z| UTC)/g, (all, date, time) => (Date.parse(`${date}T${time}Z`) ? `${dateTime(`${date}T${time}Z`)} UTC` : all))
    .replace(/([^.?])$/, '$1.');
  return text.split('`').map((part, i) => (i % 2 ? h('code', part) : part));
}

/** Columns whose titles end in a space hold numbers. */
export function table(titles, rows) {
  const align = (i) => (titles[i].endsWith(' ') ? 'number' : null);
  return h('table',
    h('thead', h('tr', titles.map((title, i) => h('th', { scope: 'col', class: align(i) }, title.trim())))),
    h('tbody', rows.map((cells) => h('tr', cells.map((cell, i) => h('td', { class: align(i) }, cell))))));
}

export function meter(part) {
  return h('span.meter', { 'aria-hidden': true }, h('span', { style: { width: `${100 * Math.min(part, 1)}%` } }));
}

/** Gives view the first few items, and offers the rest. */
export function expandable(id, items, limit, view) {
  const all = state.expanded.has(id);
  const toggle = () => {
    if (!state.expanded.delete(id)) state.expanded.add(id);
    update();
  };
  return [
    view(all ? items : items.slice(0, limit)),
    items.length > limit && h('button.link.more', { key: id, onclick: toggle, 'aria-expanded': all }, all ? 'Show fewer' : `Show all ${items.length}`),
  ];
}

/** Options are [value, text]. */
export function toggleGroup(label, options, chosen, choose) {
  return h('div.choice', { key: label, role: 'group', 'aria-label': label },
    options.map(([value, text]) => h('button', { key: value, 'aria-pressed': value === chosen, onclick: () => choose(value) }, text)));
}

/** Entries are [the class of the swatch, text]. */
export function legend(...entries) {
  return h('ul.legend', entries.filter(Boolean).map(([swatch, text]) => h('li', h('i', { class: swatch }), text)));
}
