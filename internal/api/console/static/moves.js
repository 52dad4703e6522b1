// Moves: how far each has come, and what can still be done about it.

import { actionButton } from './actions.js';
import { cssPercent } from './chart.js';
import { h } from './dom.js';
import { bytes, duration, percent, pluralize, slots } from './format.js';
import { badge, empty, expandable, formatMessage, hint, panel } from './parts.js';
import { state } from './store.js';

const TRANSFERRING = ['planned', 'copying', 'shadowing', 'frozen'];
const OUTCOMES = { moved: 'Moved', aborted: 'Aborted', 'rolled-back': 'Rolled back' };

const inCluster = () => state.data.status.kind === 'cluster';
const phases = () => (inCluster() ? ['planned', 'copying'] : [...TRANSFERRING, 'switched', 'cleaning']);

/** Returns the actions on a move or plan, each with its confirmation text. */
function moveActions(subject) {
  const moving = state.data.status.outlook.mode !== 'advise';
  return [{
    verb: 'cancel', label: 'Cancel', yes: 'Stop it', done: 'is being cancelled',
    applies: (move) => TRANSFERRING.includes(move.phase),
    text: inCluster()
      ? 'The slots in hand are finished, and no more are begun. Those that have arrived stay on the target until you roll them back.'
      : 'What has not switched stays with its owner, and the work done on it so far is thrown away. No write is lost.',
  }, {
    verb: 'rollback', label: 'Roll back', yes: 'Roll back', done: 'is being rolled back',
    applies: (move) => moving && (inCluster() ? move.outcome === 'moved' : move.phase === 'switched' && move.owner === move.to),
    text: 'What has switched returns to the node that it came from, with every write made since.',
  }, {
    verb: 'finish', label: 'Finish', yes: 'Delete the old copy', done: 'is being finished',
    applies: (move) => moving && move.phase === 'switched',
    text: `This ends the grace period and deletes the old copy of the keys, whatever state their owner is in. After that, ${subject} cannot be rolled back.`,
  }];
}

/** Returns buttons for a move, or for all of a plan's. */
export function moveButtons(subject, id, moves) {
  const buttons = moveActions(subject).filter((action) => moves.some(action.applies)).map(({ verb, label, yes, done, text }) => actionButton({
    label, subject, path: ['plans', id, verb],
    done: `${subject[0].toUpperCase()}${subject.slice(1)} ${done}.`,
    question: { title: `${label} ${subject}?`, text, yes, tone: 'danger' },
  }));
  return buttons.length > 0 && h('div.buttons', buttons);
}

function progress(move) {
  const { phase, scanned, seconds_to_switch: left } = move;
  const copied = move.keys_copied > 0 && `${pluralize(move.keys_copied, 'key')}${move.bytes_copied ? `, ${bytes(move.bytes_copied)}` : ''}`;
  return [
    phase === 'planned' && (state.data.status.paused ? 'held by the pause' : 'waiting for a migrator'),
    phase === 'copying' && scanned > 0 && `${percent(scanned)} done`,
    phase === 'shadowing' && scanned > 0 && `${percent(scanned)} verified`,
    phase === 'switched' && (move.owner === move.to ? 'in its grace period' : 'rolled back'),
    phase === 'cleaning' && OUTCOMES[move.outcome].toLowerCase(),
    copied,
    left !== undefined && `about ${duration(Math.max(Math.ceil(left), 1))} to go`,
  ].filter(Boolean).map((text) => [' · ', h('span.nowrap', text)]);
}

function progressBar(move) {
  const all = phases();
  const at = all.indexOf(move.phase);
  return h('ol.track', { role: 'img', 'aria-label': `Phase ${at + 1} of ${all.length}: ${move.phase}` }, all.map((phase, i) =>
    h('li', { class: i === at && 'current', title: phase }, h('span', { style: { width: cssPercent(i === at ? move.scanned : Number(i < at)) } }))));
}

function phaseBadge({ phase, outcome, rolling_back: back, trouble }) {
  if (phase === 'done') return badge(outcome === 'moved' ? 'good' : '', OUTCOMES[outcome]);
  return badge(trouble || back ? 'warn' : 'info', back ? `Rolling back: ${phase}` : phase[0].toUpperCase() + phase.slice(1));
}

function moveItem(move) {
  const route = h('span.route', h('strong', move.from, ' → ', move.to), ' ', h('span.hint', { title: move.slots.slice(0, 400) }, slots(move.slots)));
  if (!move.phase) return h('li.transfer', route);
  return h('li.move', { key: move.id, 'data-move': move.id, tabindex: -1 },
    h('div.line', route, phaseBadge(move)),
    move.phase !== 'done' && progressBar(move),
    h('div.line', hint(h('code', move.id), progress(move)), moveButtons(`move ${move.id}`, move.id, [move])),
    [move.reason, move.trouble].filter(Boolean).map((text) => h('p.unfixed', formatMessage(text))));
}

export function moveList(id, moves) {
  return expandable(id, moves, 6, (shown) => h('ul.moves', shown.map(moveItem)));
}

export function movesPanel() {
  const { moves, kind, outlook } = state.data.status;
  // Trouble first, and then those that are under way.
  const rank = (move) => (move.trouble ? 0 : { switched: 2, planned: 3, cleaning: 4 }[move.phase] ?? 1);
  const tally = phases().map((phase) => [moves.filter((move) => move.phase === phase).length, phase]).filter(([n]) => n > 0);
  let why = 'Approved plans show here, and so do moves made with `foreshard move`';
  if (outlook.mode === 'advise') why = 'In advise mode, Foreshard moves nothing';
  if (kind === 'watched') why = 'These nodes are sharded by something else, so Foreshard only watches them';
  return panel('moves', 'Moves', hint(tally.map((entry) => entry.join(' ')).join(' · ')),
    moves.length ? moveList('moves', moves.toSorted((a, b) => rank(a) - rank(b))) : empty('Nothing is moving', formatMessage(why)));
}
