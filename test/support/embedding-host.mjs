// Usage: embedding-host.mjs CONFIG. An app that mounts the built gateway and handles no socket's errors itself.
import { createServer } from 'node:http';
import { WebSocketServer } from 'ws';
import { createGateway, loadConfig } from '../../dist/index.js';

const gateway = await createGateway(await loadConfig(process.argv[2]));
const guards = { open: gateway.guard({ auth: 'optional' }), closed: gateway.guard() };
const guardOf = (request) => (request.url.includes('open') ? guards.open : guards.closed);
const webSockets = new WebSocketServer({ noServer: true });

const server = createServer((request, response) =>
  gateway.handle(request, response, () => guardOf(request)(request, response, () => response.end('local'))),
);
server.on('upgrade', (request, socket, head) => {
  async function serve() {
    // An app may look something up first.
    if (request.url.endsWith('late')) await new Promise((resolve) => setTimeout(resolve, 20));
    if (!(await guardOf(request).upgrade(request, socket))) return;
    console.log(`admitted ${request.url}`);
    webSockets.handleUpgrade(request, socket, head, (webSocket) => webSocket.on('error', () => webSocket.terminate()));
  }
  if (request.url.startsWith('/direct')) serve();
  else gateway.upgrade(request, socket, head, serve);
});
server.listen(0, '127.0.0.1', () => console.log(`port ${server.address().port}`));
