import type { z } from 'zod';
import { ConfigError, formatProblem } from './config-error.js';
import type { Config } from './parse-config.js';
import { type AccessRules, resolveAccess, resolveToken, type TokenRule } from './resolve/resolve-access.js';
import { Scope } from './resolve/scope.js';
import { type AccessInput, accessSchema, type TokenInput, token } from './schema/access-schema.js';
import { readShape } from './schema/read-shape.js';

function parse<Schema extends z.ZodType, Result>(
  schema: Schema,
  input: unknown,
  resolve: (settings: z.output<Schema>, scope: Scope) => Result,
): Result {
  const scope = new Scope({});
  const settings = readShape(schema, input, scope.problems);
  const result = settings && resolve(settings, scope);
  if (!result || scope.problems.length > 0) throw new ConfigError(scope.problems);
  return result;
}

/** The keys that keep somebody out. An undefined one is more likely an unset variable than a wish for no rule. */
function reportUndefined(input: AccessInput, scope: Scope): void {
  const report = (place: Scope, key: string): void =>
    place.report(key, 'is undefined; give it a value, or leave the key out');
  for (const key of ['require', 'policy'] as const) if (key in input && input[key] === undefined) report(scope, key);
  for (const [key, value] of Object.entries(input.require ?? {}))
    if (value === undefined) report(scope.at('require'), key);
}

/** For the rules that a host app gives in code, which are checked like a route's. */
export function parseAccessRules(
  input: AccessInput,
  { providers, policies }: Pick<Config, 'providers' | 'policies'>,
): { rules: AccessRules; findings: string[] } {
  const names = { providers: providers.map(({ name }) => name), policies };
  return parse(accessSchema, input, (settings, scope) => {
    reportUndefined(input, scope);
    return { rules: resolveAccess(settings, 'session', names, scope), findings: scope.findings.map(formatProblem) };
  });
}

export const parseTokenRule = (input: TokenInput = 'user'): TokenRule =>
  parse(token, input, (settings, scope) => resolveToken(settings, 'user', 'session', scope));
