import { createCa } from '../support/certificates.js';
import { startStack } from '../support/gateway.js';

export const HOSTS = ['portal.alpha.test', 'wiki.alpha.test', 'grafana.beta.test'];

/** Three tools under two parent domains, a wildcard for teams, and a host without sessions. All over https. */
export async function startCompany(more = () => ({}), options = {}) {
  const ca = createCa();
  const { certFile, keyFile, cert } = ca.issueServer(['DNS:*.alpha.test', 'DNS:*.beta.test', 'DNS:*.teams.beta.test']);
  const stack = await startStack({
    publicUrl: (port) => `https://${HOSTS[0]}:${port}`,
    ca: ca.cert,
    ...options,
    config: async (parts) => ({
      tls: { cert: certFile, key: keyFile },
      routes: [
        { path: '/api', api: parts.upstream.url },
        ...[...HOSTS, '*.teams.beta.test'].map((host) => ({
          path: '/',
          host,
          app: parts.upstream.url,
          auth: 'session',
        })),
        { path: '/strong', host: HOSTS[2], require: { acr: 'mfa' } },
        { path: '/', host: 'static.alpha.test', app: parts.upstream.url },
      ],
      ...(await more({ ...parts, ca })),
    }),
  });
  const at = (host: string, path = '') => `https://${host}:${stack.port}${path}`;

  function visitor() {
    const browser = stack.visitor();
    for (const host of [...HOSTS, 'red.teams.beta.test', 'static.alpha.test', 'other.beta.test'])
      browser.route(at(host), stack.port);
    return browser;
  }
  return { ...stack, ca, cert, at, visitor };
}
