import type { RouteConfig } from '../config/resolve/resolve-route.js';
import type { SiteConfig } from '../config/resolve/resolve-site.js';
import { patternOf } from '../config/resolve/route-pattern.js';
import type { RuleRoute } from '../config/resolve/rule-route.js';
import { ASSERTION_HEADER } from '../oauth/assertion.js';
import { HeaderFilter, METHOD_OVERRIDES, XSRF_HEADER } from '../proxy/request-headers.js';

export type FilterOf = (route: RouteConfig) => HeaderFilter;

const DEVICE_BINDING_HEADERS = ['sec-secure-session-id', 'secure-session-response', 'secure-session-skipped'];

/** Clients send these for purposes of their own. An upstream may take any other fixed header as the gateway's word. */
const STANDARD_HEADER =
  /^((accept|if|sec-(ch|fetch|websocket))(-.+)?|authorization|baggage|cache-control|content-language|date|dnt|origin|pragma|prefer|priority|range|referer|trace(parent|state)|user-agent|via)$/i;

const identityNamesOf = ({ claimHeaders = {}, assertion, token }: RouteConfig | RuleRoute): string[] =>
  [...Object.keys(claimHeaders), assertion?.header ?? [], token?.header ?? []].flat();

/** Gives each route its filter. They share two lists, so that a long list of routes costs no more for each than a short one. */
export function createHeaderFilters(sites: readonly SiteConfig[], isTraced: boolean): FilterOf {
  const routes = sites.flatMap((site) => site.routes);
  const ruleRoutes = sites.flatMap((site) => site.ruleRoutes);
  // Every route's names, since one upstream may stand behind a public route and a protected one, or behind two sites.
  const names = [...routes, ...ruleRoutes].flatMap(identityNamesOf);
  const fixed = routes
    .flatMap(({ requestHeaders = {} }) => Object.keys(requestHeaders))
    .filter((name) => !STANDARD_HEADER.test(name));
  const managed = [
    ASSERTION_HEADER,
    ...names,
    ...fixed,
    ...(sites.some(({ session }) => session.deviceBinding) ? DEVICE_BINDING_HEADERS : []),
  ].map((name) => name.toLowerCase());
  const traced = isTraced ? ['traceparent', 'tracestate'] : [];
  const usual = HeaderFilter.of(new Set(managed), traced);
  const withoutOverrides = HeaderFilter.of(new Set([...managed, ...METHOD_OVERRIDES]), traced);
  const keyOf = ({ path }: RouteConfig): string => JSON.stringify(patternOf(path));
  const judgedByMethod = new Set(routes.filter(({ methods }) => methods).map(keyOf));
  // A request that skips a rule by its method is served by whichever route lies above that rule.
  const anyMayBe = ruleRoutes.some(({ methods }) => methods);
  return (route) =>
    (anyMayBe || judgedByMethod.has(keyOf(route)) ? withoutOverrides : usual).with({
      stripped: Object.keys(route.requestHeaders ?? {}),
      passed: [
        ...(route.passAuthorization ? ['authorization'] : []),
        // A token of ours, in whatever header, may come with a proof of ours.
        ...(route.passAuthorization && route.token.type === 'none' ? ['dpop'] : []),
        ...(route.passXsrfToken ? [XSRF_HEADER] : []),
      ],
    });
}
