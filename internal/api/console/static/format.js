// Numbers, times and keys as text. Times are in UTC, as in the logs and the commands.

const MONTHS = 'Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec'.split(' ');
const whole = new Intl.NumberFormat('en-US', { maximumFractionDigits: 0 });
const brief = new Intl.NumberFormat('en-US', { notation: 'compact', maximumSignificantDigits: 3 });

export const count = (n) => whole.format(n);
export const pluralize = (n, noun) => `${count(n)} ${noun}${n === 1 ? '' : 's'}`;
export const capitalize = (text) => text.replace(/^[a-z]/, (letter) => letter.toUpperCase());
export const ratio = (x) => x.toFixed(2);

/** Rounds accesses per second as `foreshard status` does. */
export function rate(perSecond) {
  return perSecond >= 100 ? count(perSecond) : String(Number((Math.round(perSecond * 1000) / 1000).toPrecision(3)));
}

/** Formats a number briefly, for an axis. */
export const compact = (n) => brief.format(n).replace('K', 'k');

export function percent(part) {
  if (part > 0 && part < 0.001) return '<0.1%';
  return `${(100 * part).toFixed(part > 0 && part < 0.0995 ? 1 : 0)}%`;
}

export function bytes(n) {
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), 4);
  const scaled = n / 1024 ** power;
  return `${scaled >= 100 || !power ? Math.round(scaled) : Number(scaled.toPrecision(3))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}

/** Names a resource as a sentence has it. */
export const resourceTitle = (resource) => ({ cpu: 'CPU', network: 'network traffic', writes: 'bytes written' }[resource] ?? resource);

/** Writes an amount of a resource with its unit. CPU is in percent of a core. */
export function amount(resource, n) {
  if (resource === 'requests') return `${rate(n)}/s`;
  if (resource === 'cpu') return percent(n);
  return resource === 'memory' ? bytes(n) : `${bytes(n)}/s`;
}

export function duration(seconds) {
  for (const [unit, length, from] of [['d', 86400, 3], ['h', 3600, 1], ['min', 60, seconds % 60 ? 2 : 1]]) {
    if (seconds >= from * length) {
      const n = seconds / length;
      return `${Number(n.toFixed(n < 10 ? 1 : 0))} ${unit}`;
    }
  }
  return `${Number(Math.max(seconds, 0).toFixed(seconds < 1 ? 2 : 0))} s`;
}

/** Reads a duration as Go writes it, such as 1h30m0s, in seconds. */
export function goDuration(text) {
  const units = { h: 3600, m: 60, s: 1, ms: 0.001 };
  return [...text.matchAll(/([\d.]+)(ms|h|m|s)/g)].reduce((sum, [, n, unit]) => sum + n * units[unit], 0);
}

/** Leaves out seconds that are zero. */
export function clock(time) {
  return new Date(time).toISOString().slice(11, 19).replace(/:00$/, '');
}

export function day(time) {
  const date = new Date(time);
  return `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`;
}

export const dateTime = (time) => `${day(time)} ${clock(time)}`;

/** Names the day only if it is not that of now. */
export const when = (time, now) => (day(time) === day(now) ? clock(time) : dateTime(time));

/** Counts the slots in ranges such as "0-99,512". */
export function slotCount(ranges) {
  return ranges.split(',').filter(Boolean).reduce((sum, range) => {
    const [first, last = first] = range.split('-').map(Number);
    return sum + last - first + 1;
  }, 0);
}

export function slots(ranges) {
  const n = slotCount(ranges);
  if (ranges.split(',').length > 2) return pluralize(n, 'slot');
  return `${n === 1 ? 'slot' : 'slots'} ${ranges.replaceAll('-', '–').replace(',', ', ')}`;
}

/** Writes a key's name. One that is not UTF-8 has its bytes spelled out, as redis-cli does. */
export function keyName({ key, key_base64: exact, cut }) {
  const name = (exact ? atob(exact) : key).replaceAll('\\', '\\\\');
  const spelled = exact ? name.replace(/[\x80-\xff]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16)}`) : name;
  return (spelled || '""') + (cut ? '…' : '');
}
