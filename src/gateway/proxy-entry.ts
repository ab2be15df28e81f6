import { handleCors } from '../access/cors.js';
import type { EntryPoint } from './pipeline.js';
import { refuseDirectly } from './refuse-directly.js';
import type { Route } from './route.js';
import type { SiteRuntime } from './site-runtime.js';

/** The public listener: endpoints and routes. */
export const proxyEntry: EntryPoint<Route, SiteRuntime> = {
  route: (exchange, site) =>
    handleCors(exchange) ? undefined : (site.endpoints.find(exchange.path) ?? site.routeOf(exchange)),
  deliver: (exchange, route, caller, credential) => route.deliver(exchange, caller, credential),
  refuse: refuseDirectly,
};
