import { notice } from './actions.js';
import { banners } from './banners.js';
import { h, render } from './dom.js';
import { dark, heatPanel } from './heatmap.js';
import { groupsPanel, hotPanel } from './keys.js';
import { movesPanel } from './moves.js';
import { nodesPanel } from './nodes.js';
import { formatMessage, hint } from './parts.js';
import { accuracyPanel, auditLogPanel, stagesPanel } from './pipeline.js';
import { plansPanel } from './plans.js';
import { capacityPanel, resourcesPanel } from './resources.js';
import { onChange, poll, state, update, useToken } from './store.js';
import { pageHeader, summary } from './summary.js';
import { topPanel } from './top.js';

function signIn() {
  const onsubmit = (event) => {
    event.preventDefault();
    useToken(event.target.elements.token.value.trim());
    event.target.reset();
  };
  const paint = (input) => {
    if (!input.isConnected) queueMicrotask(() => input.focus());
  };
  return h('form.gate', { onsubmit },
    h('h2', 'This planner needs a token'),
    h('p', 'Its read token shows everything. Its operate token also lets you approve, cancel and roll back.'),
    h('label', { for: 'token' }, 'Token'),
    h('input', { id: 'token', type: 'password', required: true, autocomplete: 'off', pattern: '\\s*[!-~]+\\s*', title: 'Printable ASCII, without spaces', paint }),
    h('p.problem', { role: 'alert' }, state.problem && formatMessage(state.problem)),
    h('button.primary', 'Open the console'),
    hint('The token is kept in this tab only, until you close it.'));
}

function waiting() {
  const { connection, problem } = state;
  if (connection === 'connecting') return h('div.gate', h('p', 'Connecting…'));
  return h('div.gate', { role: 'alert' },
    h('h2', connection === 'lost' ? 'Cannot reach the planner' : 'The planner is not ready'),
    h('p', formatMessage(problem)),
    hint('The page keeps trying. ', h('code', 'foreshard doctor'), ' checks what the planner depends on.'));
}

function dashboard() {
  return [
    banners(),
    h('div.dashboard', { class: state.connection !== 'live' && 'outdated' },
      summary(),
      h('div.columns',
        h('div.stack', resourcesPanel(), heatPanel(), nodesPanel(), topPanel(), hotPanel(), groupsPanel()),
        h('div.stack', plansPanel(), movesPanel(), capacityPanel(), stagesPanel(), accuracyPanel(), auditLogPanel()))),
  ];
}

function draw() {
  const { status } = state.data;
  const title = status ? `${status.fleet} · Foreshard` : 'Foreshard';
  if (document.title !== title) document.title = title;
  const screen = state.connection === 'locked' ? signIn : status ? dashboard : waiting;
  render(document.getElementById('app'), pageHeader(), h('main', { tabindex: -1 }, screen()), notice());
  // A plot that is removed gets no blur or pointerleave event.
  if (state.focus && !document.activeElement.matches('.plot')) update({ focus: null });
  if (state.hover && !document.querySelector('.plot:hover')) update({ hover: null });
}

onChange(draw);
dark.onchange = () => update();
update();
poll();
