import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { buffer } from 'node:stream/consumers';
import { WebSocketServer } from 'ws';
import { freePort } from './ports.js';

/**
 * An HTTP server that records every request. By default it echoes the request as JSON, echoes WebSocket messages,
 * and keeps an event stream open on any path that ends in /events. `tls` takes the options of `https.createServer`.
 */
export async function startUpstream({ tls, handler }: { tls?: https.ServerOptions; handler?: Handler } = {}) {
  const port = await freePort();
  const options = { ...tls, maxHeaderSize: 128 * 1024, keepAliveTimeout: 60_000 };
  const server = (tls ? https : http).createServer(options);
  // Past its default number of headers, Node drops the rest or, in newer versions, refuses the request.
  server.maxHeadersCount = 0;
  const webSocketServer = new WebSocketServer({ noServer: true });
  const sockets = new Set();

  function record({ method, url, headers, rawHeaders }: http.IncomingMessage) {
    const entry = { method, url, headers, rawHeaders, body: '' };
    upstream.requests.push(entry);
    return entry;
  }

  async function echo(request, response, entry) {
    const body = await buffer(request).catch(() => undefined);
    if (!body) return; // The caller left.
    entry.body = body.toString();
    if (!request.url.split('?')[0].endsWith('/events')) {
      response.setHeader('content-type', 'application/json').end(JSON.stringify(entry));
      return;
    }
    upstream.eventStreams.add(response);
    response.on('close', () => upstream.eventStreams.delete(response));
    response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: open\n\n');
  }

  server.on('connection', (socket) => {
    sockets.add(socket);
    socket.on('close', () => sockets.delete(socket));
  });
  server.on('request', (request, response) => {
    const entry = record(request);
    const reply = () => echo(request, response, entry);
    if (upstream.handler) upstream.handler(request, response, reply);
    else reply();
  });
  server.on('upgrade', (request, socket, head) => {
    record(request);
    webSocketServer.handleUpgrade(request, socket, head, (webSocket) => {
      webSocket.on('error', () => webSocket.terminate());
      webSocket.on('message', (data, binary) => webSocket.send(data, { binary }));
    });
  });

  const upstream = {
    port,
    url: `${tls ? 'https' : 'http'}://127.0.0.1:${port}`,
    server,
    /** `{method, url, headers, rawHeaders, body}`, added as the head arrives. Only the default reply fills `body`. */
    requests: [],
    /** Set it at any time; undefined brings the default back. */
    handler,
    /** The open ones. */
    webSockets: webSocketServer.clients,
    eventStreams: new Set<http.ServerResponse>(),

    sendEvent(data: string) {
      for (const stream of upstream.eventStreams) stream.write(`data: ${data}\n\n`);
    },
    reset() {
      upstream.requests.length = 0;
      upstream.handler = handler;
    },
    async start() {
      await once(server.listen(port, '127.0.0.1'), 'listening');
    },
    /** Cuts every connection, as a crash would. `start` brings it back on the same port. */
    async stop() {
      const closed = new Promise((resolve) => server.close(resolve));
      for (const socket of sockets) socket.destroy();
      await closed;
    },
  };
  await upstream.start();
  return upstream;
}

type Handler = (request: http.IncomingMessage, response: http.ServerResponse, defaultReply: () => void) => void;
