// Whether the figures can be trusted: the stages' lag, the forecast's accuracy, and who did what.

import { h } from './dom.js';
import { count, dateTime, duration, goDuration, percent } from './format.js';
import { badge, empty, expandable, hint, loaded, meter, panel, table } from './parts.js';
import { state } from './store.js';

const DROPPED = {
  late: 'came late: raise --lateness, or check the producers’ clocks',
  future: 'were from the future: check the producers’ clocks',
  bad_slot: 'named a slot that the fleet does not have',
};

/** Returns the seconds since the last window ended, or null. */
export function windowAge({ now, outlook }) {
  return outlook.last_window ? Math.round((Date.parse(now) - Date.parse(outlook.last_window)) / 1000) : null;
}

function processes({ stage, members, lag }) {
  if (members > 0) return count(members);
  // Migrators may be started for each plan, and ingest is not the only way in.
  const needed = { migrator: state.data.status.moves.length > 0, ingest: lag > 0 }[stage] ?? true;
  return needed ? badge('bad', 'None') : '0';
}

function stageTable(stages) {
  return [
    table(['Stage', 'Running ', 'Lag, records '], stages.map((stage) => [
      h('span', { title: stage.topic }, stage.stage), processes(stage), stage.lag === undefined ? '–' : count(stage.lag),
    ])),
    hint('An analyzer commits only what it has stored, so its lag rises and falls with every window.'),
  ];
}

export function stagesPanel() {
  const { status } = state.data;
  const age = windowAge(status);
  return panel('stages', 'Stages', age !== null && hint(`The last window ended ${duration(age)} ago`),
    loaded('stages', stageTable),
    Object.entries(status.outlook.dropped).map(([reason, events]) =>
      h('p.unfixed', h('strong', 'Not counted. '), `${count(events)} events ${DROPPED[reason]}.`)));
}

export function accuracyPanel() {
  const { accuracy } = state.data.status.outlook;
  return panel('accuracy', 'Forecast accuracy', null, accuracy.length === 0
    ? empty('No scores to show', 'The active planner scores each forecast once its time has come.')
    : [
      table(['Ahead, up to', 'Error ', 'In the interval ', 'Windows '], accuracy.map((lead) => [
        duration(goDuration(lead.lead)), [h('span.part', percent(lead.error)), meter(lead.error)], percent(lead.coverage), count(lead.windows),
      ])),
      hint('The error is of node-sized groups of slots, as a part of their load. About 80% should fall in the interval.'),
    ]);
}

function auditLog(actions) {
  if (!actions.length) return empty('No one has done anything yet', 'Approvals, cancellations and manual moves are listed here.');
  return expandable('record', actions, 6, (shown) => table(['When, UTC', 'What, and by whom'], shown.map(({ time, action, subject, origin }) => [
    h('span.nowrap', dateTime(time)), [action, ' ', subject && h('code', subject), h('span.hint', origin)],
  ])));
}

export const auditLogPanel = () => panel('record', 'Record', null, loaded('actions', auditLog));
