// The most used keys, and the keys that are used together.

import { h } from './dom.js';
import { keyName, percent, pluralize, rate, ratio } from './format.js';
import { badge, empty, expandable, hint, loaded, meter, panel, table } from './parts.js';
import { state } from './store.js';

const MEMBERS_SHOWN = 8;

const keyLabel = (key) => h('code.keyname', { dir: 'ltr' }, keyName(key));

function hotKeys({ keys, rate: all }) {
  if (!keys.length) return empty('No key has been reported in the last few seconds', 'Keys show here about a second after their events reach an analyzer.');
  const cached = keys.some((key) => key.cached > 0);
  const part = (key) => (all > 0 ? (key.reads + key.writes) / all : 0);
  const largest = Math.max(...keys.map(part)) || 1;
  const titles = ['Key', 'Node', 'Slot ', 'Reads/s ', 'Writes/s ', ...(cached ? ['Cached/s '] : []), 'Of all load '];
  return expandable('hot', keys, 8, (shown) => table(titles, shown.map((key) => [
    [keyLabel(key), ' ', key.index > 0 && badge('warn', 'Hot')],
    key.node, String(key.slot), rate(key.reads), rate(key.writes), ...(cached ? [rate(key.cached)] : []),
    [h('span.part', percent(part(key))), meter(part(key) / largest)],
  ])));
}

export const hotPanel = () => panel('hot', 'Hot keys', hint('The most used, over the last few seconds'), loaded('hot', hotKeys));

function members({ members: all }) {
  return h('ul.members',
    all.slice(0, MEMBERS_SHOWN).map(({ slot, node, busiest_key: key }) =>
      h('li', key ? keyLabel(key) : `slot ${slot}`, h('span.hint', { title: `Slot ${slot}` }, node))),
    all.length > MEMBERS_SHOWN && h('li', `${all.length - MEMBERS_SHOWN} more`));
}

function groupTable({ learning, trusted, fanout, groups }) {
  const { kind, outlook } = state.data.status;
  if (!outlook.active) return empty('Only the active planner knows them');
  if (!learning && outlook.cause !== 'catching-up' && outlook.last_window) {
    return empty('Groups are not being learned', 'The planner runs with ', h('code', '--fanout-weight 0'), '.');
  }
  if (!groups.length) {
    return empty('No group has been seen twice', 'Groups come from events that share a request or a client. ',
      kind === 'ring' ? 'The proxy reports those by itself.' : 'Measuring on the servers cannot see those, so they need events from your clients.');
  }
  return [
    expandable('groups', groups, 6, (shown) => table(['Slots, by their busiest key', 'Spread over ', 'Of all uses '], shown.map((group) => [
      members(group),
      pluralize(new Set(group.members.map((member) => member.node)).size, 'node'),
      [h('span.part', percent(group.share)), meter(group.share / groups[0].share)],
    ]))),
    hint(`A use of a group touches ${ratio(fanout)} nodes on average. `,
      trusted ? 'Plans bring groups together.' : 'Plans leave groups alone until they have proved to recur.'),
  ];
}

export const groupsPanel = () => panel('groups', 'Keys used together', null, loaded('groups', groupTable));
