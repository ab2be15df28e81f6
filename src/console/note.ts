import { authorize } from '../access/authorize.js';
import type { Caller } from '../access/caller.js';
import type { AccessRules } from '../config/resolve/resolve-access.js';
import { splitRules } from '../gateway/explain-request.js';
import type { Resource } from '../gateway/pipeline.js';
import type { Runtime } from '../gateway/runtime.js';
import type { Exchange } from '../http/exchange.js';
import { diagnose } from './diagnose.js';

/** The pipeline stops at the first rule that is not met. An operator wants to know of all. */
function unmetRules(caller: Caller, { requirements }: AccessRules): string[] {
  return splitRules(requirements).flatMap(({ text, rule }) => {
    try {
      authorize(caller, [rule]);
      return [];
    } catch {
      return text;
    }
  });
}

let count = 0;

/** What is kept of a finished request: no session, header or query. Most are never looked at, so wording waits. */
export function noteOf(exchange: Exchange, runtime: Runtime) {
  const { step, route, sub, proof, upstream, refusal } = exchange.record;
  const resource = exchange.record.resource as Resource | undefined;
  const caller = exchange.record.caller as Caller | undefined;
  const rules = resource?.guard.rules;
  return {
    number: ++count,
    id: exchange.id,
    time: Date.now(),
    ms: performance.now() - exchange.startedAt,
    method: exchange.method,
    host: exchange.askedHost,
    site: exchange.site,
    path: exchange.path,
    client: exchange.peer.client,
    status: exchange.reply.status || 499,
    step,
    route,
    rules,
    sub,
    provider: caller?.provider.name,
    hasSession: caller?.session !== undefined,
    proof,
    unmet: step === 'authorize' && caller && rules ? unmetRules(caller, rules) : undefined,
    token: resource?.token.type,
    upstream,
    diagnosis: refusal && diagnose(exchange, refusal, runtime),
  };
}

export type Note = Readonly<ReturnType<typeof noteOf>>;
