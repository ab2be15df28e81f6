import { AUTH, splitRules, TOKENS } from '../gateway/explain-request.js';
import type { Step } from '../http/exchange.js';
import type { Note } from './note.js';
import type { Entry, Fact } from './shapes.js';
import { showable } from './showable.js';

const fact = (label: string, text: string, tone: Fact['tone'] = 'good'): Fact => ({
  label,
  text: showable(text),
  tone,
});

/** Without a refusal, a request stops early because it is sent to sign in or because its client has gone. */
function stop(label: string, { diagnosis, status }: Note): Fact {
  if (diagnosis) return fact(label, diagnosis.message, 'bad');
  return fact(label, status === 499 ? 'the client left' : 'the browser is sent on, to sign in', 'plain');
}

function tellCaller({ provider, hasSession, sub = 'a program' }: Note): Fact {
  if (!provider) return fact('Caller', 'anonymous', 'plain');
  return fact('Caller', `${sub}, by ${hasSession ? 'session' : 'bearer token'} (provider ${provider})`);
}

function tellRules({ rules, provider, unmet }: Note): Fact[] {
  const all = provider ? splitRules(rules?.requirements ?? []) : [];
  return all.map(({ text }) => (unmet?.includes(text) ? fact('Rule', `${text} (not met)`, 'bad') : fact('Rule', text)));
}

function tellDelivery(note: Note): Fact[] {
  const { upstream, diagnosis, status } = note;
  if (diagnosis) return [...(upstream ? [fact('Upstream', upstream, 'plain')] : []), stop('Reply', note)];
  if (!upstream) return [fact('Upstream', 'none: a file, a local API, or an answer to the proxy in front')];
  if (status === 499) return [fact('Upstream', `${upstream}; the client left before the reply`, 'plain')];
  const isError = status >= 400;
  return [fact('Upstream', `${upstream} answered ${status}${isError ? ' by itself' : ''}`, isError ? 'bad' : 'good')];
}

/** In the pipeline's order: each step, its label, and what is told of it once it is passed. */
const STEPS: readonly (readonly [Step, string, (note: Note) => Fact[]])[] = [
  ['identify', 'Caller', (note) => [tellCaller(note)]],
  ['csrf', 'CSRF proof', ({ proof }) => (proof ? [fact('CSRF proof', proof)] : [])],
  ['claims', 'Refresh', () => []],
  ['authorize', 'Rule', tellRules],
  ['token', 'Token', ({ token = 'none' }) => [fact('Token', TOKENS[token], token === 'none' ? 'plain' : 'good')]],
];

function tellSteps(note: Note): Fact[] {
  const { step, route, rules, sub, proof, diagnosis, unmet } = note;
  if (!route) return [diagnosis ? stop('Route', note) : fact('Route', 'none: answered before routing', 'plain')];
  if (!rules) {
    return [
      fact('Endpoint', `${route}: the gateway answers it itself`),
      ...(sub ? [fact('Caller', sub)] : []),
      ...(proof ? [fact('CSRF proof', proof)] : []),
      ...(diagnosis ? [stop('Reply', note)] : []),
    ];
  }
  const way = [fact('Route', `${route} (${AUTH[rules.auth]})`)];
  for (const [name, label, tell] of STEPS) {
    if (name === step) return [...way, ...(unmet?.length ? tell(note) : [stop(label, note)])];
    way.push(...tell(note));
  }
  return [...way, ...tellDelivery(note)];
}

/** A note in words. */
export function entryOf(note: Note): Entry {
  const { number, id, time, method, path, status, sub, host, site, client, diagnosis } = note;
  return {
    ...{ key: `${process.pid}-${number}`, id, time, status, diagnosis },
    method: showable(method),
    path: showable(path),
    ms: Math.round(note.ms * 10) / 10,
    user: sub && showable(sub),
    way: [fact('Host', `${host}${site ? ` (site ${site})` : ''}, from ${client}`), ...tellSteps(note)],
  };
}
