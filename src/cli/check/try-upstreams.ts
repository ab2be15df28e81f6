import type { RouteConfig } from '../../config/resolve/resolve-route.js';
import { reasonOf } from '../../http/refusal.js';
import { parseUpstream } from '../../http/url-parts.js';
import { connectorFor } from '../../proxy/connector.js';
import { probe } from '../../proxy/probe.js';
import { adviseOnConnection } from './advise-on-connection.js';
import { type Finding, failed, ok } from './finding.js';

async function tryUpstream(route: RouteConfig, key: string, url: string): Promise<Finding> {
  const {
    url: { origin, host },
    socketPath,
  } = parseUpstream(url);
  const { healthCheck, kind, timeouts } = route;
  const path = kind === 'grpc' ? undefined : healthCheck?.path;
  const subject = `${socketPath ?? origin}, for the route ${route.path},`;
  try {
    await probe(connectorFor(route, url), host, path, healthCheck?.timeout ?? timeouts.connect);
    return ok(`${subject} ${path ? `answers ${path}` : 'takes a connection'}.`);
  } catch (error) {
    const reason = reasonOf(error);
    const cure = adviseOnConnection(reason, { address: `${key}.${kind}`, ca: `${key}.tls.ca` });
    return cure || !path
      ? failed(`${subject} cannot be reached: ${reason}`, cure ?? `Check ${key}.${kind}.`)
      : failed(`${subject} fails its health check: ${reason}`, `Fix the server, or ${key}.healthCheck.path.`);
  }
}

export const tryUpstreams = (routes: readonly RouteConfig[]): Promise<Finding[]> =>
  Promise.all(
    routes.flatMap((route) => route.upstreams.map((url) => tryUpstream(route, `routes[${route.index}]`, url))),
  );
