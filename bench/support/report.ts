import { ratioOf } from './load.js';

export const whole = (value) => Math.round(value).toLocaleString('en-US');
export const megabytes = (bytes) => `${whole(bytes / 2 ** 20)} MB`;
export const verdict = (isMet) => (isMet ? 'met' : 'FALLS SHORT');

/** As Markdown, ready for docs/performance.md. */
export function printTable(title, head, rows) {
  const line = (cells) => `| ${cells.join(' | ')} |`;
  console.log(['', title, '', line(head), line(head.map(() => '---')), ...rows.map(line), ''].join('\n'));
}

/** The first result is what the others are compared with. */
export function printRates(title, results) {
  printTable(
    title,
    ['Subject', 'Requests/s', 'Lowest to highest', 'CPU µs per request', 'Share of the first row'],
    results.map(({ name, rate, rates, cpu }) => [
      name,
      whole(rate),
      `${whole(Math.min(...rates))} to ${whole(Math.max(...rates))}`,
      whole(cpu),
      `${whole(ratioOf(rates, results[0].rates) * 100)}%`,
    ]),
  );
}

export const atLeast = (name, ratio, least) => [name, ratio.toFixed(2), `${least} or more`, verdict(ratio >= least)];
export const atMost = (name, ratio, most) => [name, ratio.toFixed(2), `${most} or less`, verdict(ratio <= most)];
export const printTargets = (rows) => printTable('Targets', ['Ratio', 'Measured', 'Target', ''], rows);
