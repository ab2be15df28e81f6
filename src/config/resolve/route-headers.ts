// Each request header has one owner: the client, or one key of the route.
import { ASSERTION_OWN_CLAIMS } from '../../oauth/assertion.js';
import type { RouteSettings } from '../schema/route-schema.js';
import type { RouteConfig } from './resolve-route.js';
import type { Scope } from './scope.js';

const STRUCTURAL_HEADER =
  /^(host|cookie|set-cookie|authorization|dpop|connection|keep-alive|upgrade|te|trailer|expect|transfer-encoding|content-(length|type|encoding)|forwarded|x-forwarded-(for|host|proto|prefix)|x-request-id)$/;

const plainName = (name: string): string => name.toLowerCase().replaceAll('_', '-');

export function checkHeaderNames(settings: RouteSettings, scope: Scope): void {
  const { assertion, token } = settings;
  function check(place: Scope, key: string, name: string | undefined): void {
    if (name && STRUCTURAL_HEADER.test(plainName(name)))
      place.report(key, 'is managed by the gateway; choose another name');
  }
  for (const key of ['claimHeaders', 'headers', 'requestHeaders'] as const) {
    for (const name of Object.keys(settings[key] ?? {})) {
      if (key !== 'requestHeaders' || plainName(name) !== 'authorization') check(scope.at(key), name, name);
    }
  }
  check(scope.at('assertion'), 'header', assertion?.header);
  check(scope.at('token'), 'header', typeof token === 'object' ? token.header : undefined);
  const own = assertion?.claims.find((name) => name !== 'sub' && ASSERTION_OWN_CLAIMS.includes(name));
  if (own) scope.at('assertion').report('claims', `${own} is set by the gateway; remove it`);
}

/** The key that wants a header which is taken, and what to say of it. */
export function findHeaderClash(route: RouteConfig): [key: string, message: string] | undefined {
  const { token, access, assertion, passAuthorization, passXsrfToken } = route;
  if (passAuthorization && access.bearer)
    return ['passAuthorization', 'cannot go with bearer, which reads that header; remove one'];
  if (passXsrfToken && access.csrf === 'header')
    return ['passXsrfToken', 'cannot go with csrf: header, which reads that header; remove one'];
  if (token.type === 'id-token' && access.bearer)
    return ['token', 'id-token needs a session, which a bearer caller lacks; remove bearer'];
  const owners = new Map(Object.keys(route.claimHeaders ?? {}).map((name) => [plainName(name), 'claimHeaders']));
  const wanted = [
    ...(token.type === 'none' ? [] : [['token', token.header ?? 'Authorization']]),
    ...(assertion ? [['assertion', assertion.header]] : []),
    ...Object.keys(route.requestHeaders ?? {}).map((name) => ['requestHeaders', name]),
    ...(passAuthorization ? [['passAuthorization', 'Authorization']] : []),
    ...(passXsrfToken ? [['passXsrfToken', 'X-XSRF-TOKEN']] : []),
  ];
  for (const [key = '', name = ''] of wanted) {
    const owner = owners.get(plainName(name));
    const cure =
      owner === 'token' ? 'set token: none, or give the token another header with token.header' : 'choose another name';
    if (owner) return [key, `wants the header ${name}, which ${owner} fills; ${cure}`];
    owners.set(plainName(name), key);
  }
  return undefined;
}
