// What a plan promises, beside what the nodes' own counters showed afterwards.

import { h } from './dom.js';
import { capitalize, ratio, resourceTitle } from './format.js';
import { badge, formatMessage, hint, table } from './parts.js';

const VERDICTS = {
  kept: ['good', 'Promise kept'], missed: ['warn', 'Promise missed'], worse: ['bad', 'Made it worse'],
  failed: ['warn', 'Did not finish'], unmeasured: ['', 'Not measured'],
};

const measuredOf = ({ outcome }, { resource }) => outcome?.resources?.find((measured) => measured.resource === resource);

const beforeOf = (plan, promise) => measuredOf(plan, promise)?.before || promise.before;

export const verdictBadge = ({ outcome }) => outcome && badge(...(VERDICTS[outcome.verdict] ?? ['', outcome.verdict]));

/** Puts a measured plan's own promise and its outcome in one line. */
export function outcomeLine(plan) {
  const [promise] = plan.forecast?.promises ?? [];
  const measured = promise && measuredOf(plan, promise);
  return measured && `${capitalize(resourceTitle(promise.resource))}: ${ratio(beforeOf(plan, promise))} before, ${ratio(promise.after)} promised, ${ratio(measured.after)} measured`;
}

export function promiseTable(plan) {
  const { promises = [], resource } = plan.forecast;
  const measured = promises.some((promise) => measuredOf(plan, promise));
  const row = (promise) => [
    h(promise.resource === resource ? 'strong' : 'span', capitalize(resourceTitle(promise.resource))),
    ratio(beforeOf(plan, promise)),
    [ratio(promise.after), h('span.hint', ` ${ratio(promise.low)}–${ratio(promise.high)}`)],
    ...(measured ? [h('strong', measuredOf(plan, promise) ? ratio(measuredOf(plan, promise).after) : '–')] : []),
  ];
  return [
    promises.length > 0 && h('div.promises', table(['Imbalance of', 'Before ', 'Promised ', ...(measured ? ['Measured '] : [])], promises.map(row))),
    ['failed', 'unmeasured'].includes(plan.outcome?.verdict) && h('p.unfixed', formatMessage(plan.outcome.summary)),
    !plan.outcome && plan.status === 'done' && promises.length > 0 && hint('The outcome is measured over the next few windows.'),
  ];
}
