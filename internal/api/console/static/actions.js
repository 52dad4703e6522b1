// Buttons that change the fleet, and their confirmation dialog.

import { post } from './api.js';
import { h, render } from './dom.js';
import { formatMessage } from './parts.js';
import { refresh, state, update } from './store.js';

const dialog = document.getElementById('question');
const running = new Set();

/** Resolves to whether the answer was yes. The safe answer has the focus, and Escape gives it too. */
function confirmAction({ title, text, yes, tone }) {
  render(dialog, h('form', { key: performance.now(), method: 'dialog' },
    h('h2', { id: 'question-title' }, title),
    h('p', { id: 'question-text' }, text),
    h('div.buttons',
      h('button', { value: 'no', autofocus: true }, 'Go back'),
      h('button', { value: 'yes', class: tone }, yes))));
  dialog.returnValue = 'no';
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === 'yes');
  });
}

/** A success notice closes after six seconds. Any other stays until it is closed or replaced. */
function showNotice(tone, text) {
  const notice = { tone, text };
  update({ notice });
  if (tone === 'good') setTimeout(() => state.notice === notice && update({ notice: null }), 6000);
}

async function postAction(path, done) {
  const id = path.join('/');
  running.add(id);
  showNotice('info', 'Waiting for the planner…');
  try {
    const { warnings } = await post(...path);
    if (warnings) showNotice('warn', [done, ...warnings.flatMap(({ text, remedy }) => [' ', ...formatMessage(`node ${text}: ${remedy}`)])]);
    else showNotice('good', done);
  } catch ({ status, message }) {
    if (status === 0) showNotice('bad', 'The planner did not answer, so this may or may not have been done. The record will show it.');
    else if (status === 403 && message.includes('token')) update({ readOnly: true, notice: null });
    else showNotice('bad', formatMessage(message));
  }
  await refresh();
  running.delete(id);
  update();
}

/**
 * Posts to path, after asking the question if there is one. The question is about what the button
 * stood for when it was pressed, whatever has taken its place since.
 */
export function actionButton({ label, subject, path, question, done, tone }) {
  const disabledReason = (state.readOnly && 'Your token may only read') || (state.connection !== 'live' && 'The planner cannot be reached');
  const off = Boolean(disabledReason) || running.has(path.join('/'));
  const onclick = async () => {
    if (!off && (!question || await confirmAction(question))) postAction(path, done);
  };
  // Unlike a disabled button, this one keeps the focus.
  return h('button', {
    key: label, class: tone, onclick, title: disabledReason, 'aria-disabled': off, 'aria-label': subject && `${label} ${subject}`,
  }, label);
}

export function notice() {
  const shown = state.notice;
  return h('div.notices', { role: 'status' }, shown && h('div.notice', { class: shown.tone },
    h('p', shown.text),
    h('button.link', { onclick: () => update({ notice: null }) }, 'Close')));
}
