import type { Gateway } from '../../embedding/gateway.js';
import type { NodeRequest } from '../../http/exchange.js';
import type { NodeResponse } from '../../http/reply.js';

/** A host app with one API of its own. Every other request is the gateway's. */
export function withLocalApi(gateway: Gateway) {
  const guard = gateway.guard({ provider: 'any' });
  return async (request: NodeRequest, response: NodeResponse): Promise<void> => {
    if (request.url?.split('?')[0] !== '/local/hello') return gateway.handle(request, response);
    if (!(await guard(request, response))) return;
    const user = gateway.user(request);
    response.setHeader('content-type', 'application/json');
    response.end(JSON.stringify({ hello: user?.claims.name ?? user?.sub, roles: user?.roles }));
  };
}
