// What is wrong, or holds moves back, above everything else on the page.

import { actionButton } from './actions.js';
import { h } from './dom.js';
import { amount, clock, dateTime, duration, percent, resourceTitle } from './format.js';
import { formatMessage } from './parts.js';
import { shortages } from './resources.js';
import { state, useToken } from './store.js';

const LISTED = 3;

const banner = (tone, title, ...text) => h('p.banner', { key: title, class: tone }, h('strong', title), ' ', text);

function autoStopped({ outlook, paused }) {
  const question = {
    title: 'Start auto mode again?', yes: 'Start it', tone: 'primary',
    text: `Plans are carried out without approval again${paused ? ', and the paused moves go on' : ''}.`,
  };
  return outlook.auto_stopped && banner('bad', 'Auto mode has stopped.', formatMessage(outlook.auto_stopped), ' Plans wait until you approve one, or ',
    actionButton({ label: 'start auto mode again', path: ['resume'], question, done: 'Auto mode is on again.', tone: 'link' }), '.');
}

function nearLimits(nodes) {
  const all = nodes.flatMap((node) => shortages(node).map((used) => ({ name: node.name, ...used }))).sort((a, b) => b.use / b.limit - a.use / a.limit);
  return all.slice(0, LISTED).map(({ name, resource, use, limit }, i) => banner('bad',
    `Node ${name} is ${use > limit ? 'over' : 'near'} its limit of ${resourceTitle(resource)}.`,
    `It uses ${amount(resource, use)} of ${amount(resource, limit)}${resource === 'cpu' ? '' : ` (${percent(use / limit)})`}.`,
    i === LISTED - 1 && all.length > LISTED && ` ${all.length - LISTED} more limits are near.`));
}

/** Says what cannot be measured, once for all the nodes of which it differs only by an address. */
function unseen(nodes) {
  const byText = Map.groupBy(nodes.flatMap(({ name, unseen: texts = [] }) => texts.map((text) => ({ name, text }))), ({ text }) => text.replace(/\S+:\d+/g, ''));
  return [...byText.values()].slice(0, LISTED).map(([first, ...others]) => {
    const some = others.length ? `${first.name} and ${others.length} more` : first.name;
    return banner('info', `Not measured on ${others.length + 1 === nodes.length ? 'any node' : some}.`, formatMessage(first.text));
  });
}

export function banners() {
  const { connection, problem, lastResponseAt, readOnly, data: { status, unready } } = state;
  const { outlook } = status;
  const opens = outlook.next_move_window;
  return [
    h('div.banners', { role: 'alert' },
      connection !== 'live' && banner('bad', 'Cannot reach the planner.', formatMessage(problem), ` This is what it said at ${clock(lastResponseAt)} UTC. The page keeps trying.`),
      connection === 'live' && unready && banner('warn', 'This process is not ready, so the page may be out of date.', formatMessage(unready)),
      status.storage && banner('bad', 'The broker cannot write.', formatMessage(status.storage)),
      readOnly && banner('warn', 'Nothing was done: this token may only read.',
        h('button.link', { onclick: () => useToken('') }, 'Give an operator’s token')),
      autoStopped(status),
      status.paused && outlook.cause !== 'paused' && banner('warn', 'Moves are paused.', 'Cancelling and rolling back still work.'),
      status.kind === 'watched' && banner('info', 'These nodes are sharded by something else.',
        'Their loads, forecasts and hot keys are true, but a plan only shows what there is to gain.')),
    // These change with every answer, which a screen reader should not announce.
    h('div.remarks',
      nearLimits(outlook.nodes),
      opens && banner('info', 'The move window is closed.',
        `Automatic moves wait until ${dateTime(opens)} UTC, in ${duration((Date.parse(opens) - Date.parse(status.now)) / 1000)}. You can approve a plan at any time.`),
      unseen(outlook.nodes)),
  ];
}
