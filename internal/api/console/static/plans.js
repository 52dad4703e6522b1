// Plans: why each was made, what it is expected to change, and what became of it.

import { actionButton } from './actions.js';
import { cssPercent } from './chart.js';
import { h } from './dom.js';
import { bytes, count, dateTime, duration, percent, pluralize, rate, ratio, slotCount } from './format.js';
import { moveButtons, moveList } from './moves.js';
import { nodesOf } from './nodes.js';
import { badge, empty, expandable, formatMessage, hint, legend, loaded, panel } from './parts.js';
import { outcomeLine, promiseTable, verdictBadge } from './promises.js';
import { state } from './store.js';

const STATUSES = {
  proposed: ['warn', 'Proposed'], running: ['info', 'Running'], done: ['good', 'Done'], dismissed: ['', 'Dismissed'], withdrawn: ['', 'Withdrawn'],
};

function statusOf({ status, moves }) {
  const undone = status === 'done' && moves.filter((move) => move.outcome !== 'moved');
  if (!undone?.length) return badge(...STATUSES[status]);
  if (undone.length < moves.length) return badge('', 'Partly done');
  return badge('', undone.every((move) => move.outcome === 'rolled-back') ? 'Rolled back' : 'Aborted');
}

function size({ moves }) {
  return `${pluralize(moves.reduce((sum, move) => sum + slotCount(move.slots), 0), 'slot')} in ${pluralize(moves.length, 'move')}`;
}

const figure = (name, ...value) => h('div', h('dt', name), h('dd', value));
const change = (name, before, after, format = ratio) => figure(name, h('span.was', format(before), ' → '), format(after));

function peaks({ id, forecast: { before, after } }) {
  const capacities = new Map(nodesOf(state.data.status).map((node) => [node.name, node.capacity]));
  const rows = before.peaks.map(({ node, load }, n) => ({ node, was: load, will: after.peaks[n].load, capacity: capacities.get(node) }))
    .sort((a, b) => Math.max(b.was, b.will) - Math.max(a.was, a.will));
  const highest = Math.max(rows[0].was, rows[0].will) || 1;
  const near = (row) => row.capacity > 0 && row.capacity <= 1.5 * highest;
  const top = Math.max(highest, ...rows.filter(near).map((row) => row.capacity));
  return h('div.peaks',
    h('div.caption', h('span', 'Peak as then forecast, /s'), legend(['was', 'Before'], ['will', 'After'], rows.some(near) && ['limit', 'Capacity'])),
    expandable(`peaks ${id}`, rows, 5, (shown) => h('dl', shown.map((row) => [
      h('dt', { title: row.node }, row.node),
      h('dd.bars', { 'aria-hidden': true },
        h('i.was', { style: { width: cssPercent(row.was / top) } }),
        h('i.will', { style: { width: cssPercent(row.will / top) } }),
        near(row) && h('i.limit', { style: { left: cssPercent(row.capacity / top) } })),
      h('dd.number', h('span.was', rate(row.was), ' → '), rate(row.will)),
    ]))));
}

function expectation(plan) {
  const { before, after, churn, resource = 'requests', keys, bytes: size, seconds, evicted_bytes: evicted, unfixed = [] } = plan.forecast;
  const ofRequests = resource === 'requests' && before.imbalance > 0;
  return [
    promiseTable(plan),
    h('dl.figures',
      ofRequests && change('Forecast imbalance', before.imbalance, after.imbalance),
      before.fanout > 0 && change('Nodes per request', before.fanout, after.fanout),
      figure('Keys, about', keys ? count(keys) : percent(churn)),
      size > 0 && figure('Data, about', bytes(size)),
      seconds > 0 && figure('Takes about', duration(Math.ceil(seconds))),
      evicted > 0 && figure('Targets evict', bytes(evicted)),
      after.ranges > 0 && change('Slot ranges', before.ranges, after.ranges, count)),
    ofRequests && peaks(plan),
    unfixed.map((text) => h('p.unfixed', h('strong', 'Not fixed. '), formatMessage(text))),
  ];
}

function approvalButtons(plan) {
  const { outlook, paused } = state.data.status;
  const path = ['plans', plan.id];
  const subject = `plan ${plan.id}`;
  const advising = outlook.mode === 'advise';
  return [
    outlook.mode === 'auto' && outlook.next_move_window && !outlook.auto_stopped && hint('It waits for the move window, unless you approve it now.'),
    advising && hint('This planner only advises. ', h('code', `foreshard plans ${plan.id} --json`), ' exports the plan for your own tooling.'),
    h('div.buttons',
      !advising && actionButton({
        label: 'Approve', subject, path: [...path, 'approve'], tone: 'primary', done: `Plan ${plan.id} is approved.`,
        question: {
          title: `Approve plan ${plan.id}?`, yes: 'Approve', tone: 'primary',
          text: `It moves ${size(plan)}, ${paused ? 'once moves are resumed' : 'starting now'}. Clients keep running, and you can cancel a move until it switches.`,
        },
      }),
      actionButton({
        label: 'Dismiss', subject, path: [...path, 'cancel'], done: `Plan ${plan.id} is turned down.`,
        question: {
          title: `Dismiss plan ${plan.id}?`, yes: 'Dismiss', tone: 'danger',
          text: 'The planner leaves these slots alone for a while, and makes no other plan at once. If someone has just approved this one, its moves are cancelled.',
        },
      })),
  ];
}

function planDetails(plan) {
  return [
    h('p.reason', formatMessage(plan.reason), plan.note && [' Withdrawn: ', plan.note, '.']),
    plan.forecast && expectation(plan),
    h('details.transfers', h('summary', size(plan)), moveList(`plan ${plan.id}`, plan.moves)),
    plan.status === 'proposed' ? approvalButtons(plan) : moveButtons(`plan ${plan.id}`, plan.id, plan.moves),
  ];
}

function heading(plan) {
  return [verdictBadge(plan) || statusOf(plan), h('code', plan.id), h('span.hint', { title: plan.origin && `By ${plan.origin}` }, dateTime(plan.time))];
}

function list(plans) {
  const { outlook } = state.data.status;
  const open = plans.filter((plan) => ['proposed', 'running'].includes(plan.status));
  const earlier = plans.filter((plan) => !open.includes(plan));
  const none = outlook.active ? 'No plan is waiting' : 'Only the active planner has proposals';
  return [
    open.length === 0 && empty(none, outlook.mode === 'auto' && !outlook.auto_stopped && !outlook.next_move_window && 'In auto mode, plans are carried out as they are made. ',
      outlook.active && 'The top of the page says why nothing is planned now.'),
    open.map((plan) => h('article.plan', { key: plan.id, 'data-plan': plan.id, class: plan.status, tabindex: -1, 'aria-label': `Plan ${plan.id}` },
      h('header', heading(plan)), planDetails(plan))),
    earlier.length > 0 && h('h3', 'Earlier'),
    expandable('earlier', earlier, 4, (shown) => shown.map((plan) =>
      h('details.earlier', { key: `${plan.id} ${plan.time}`, 'data-plan': plan.id }, h('summary', heading(plan), outcomeLine(plan) && h('span.result', outcomeLine(plan))), h('div.plan', planDetails(plan))))),
  ];
}

export const plansPanel = () => panel('plans', 'Plans', null, loaded('plans', list));
