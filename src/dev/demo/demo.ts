import { fileURLToPath } from 'node:url';
import type { Gateway } from '../../embedding/gateway.js';
import { Listener } from '../../server/listener.js';
import { withLocalApi } from './local-api.js';
import { startRemoteApi } from './remote-api.js';

/** The remote API starts first, since the routes need its address. */
export async function prepareDemo() {
  const remote = await startRemoteApi();
  return {
    config: {
      routes: [
        { path: '/api', api: remote.url },
        { path: '/api/admin', api: `${remote.url}/admin`, require: { roles: ['admin'] } },
        { path: '/api/vault', api: `${remote.url}/vault`, require: { acr: 'mfa' } },
        { path: '/', app: fileURLToPath(new URL('page', import.meta.url)) },
      ],
    },
    // Short enough to watch a refresh happen.
    ttl: { accessToken: 60 },
    async serve(gateway: Gateway): Promise<void> {
      for (const { issuer } of gateway.config.providers) remote.trust(issuer);
      await new Listener({ request: withLocalApi(gateway) }).listen(gateway.config.listen);
    },
  };
}
