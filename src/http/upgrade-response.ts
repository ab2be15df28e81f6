import { type IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

/** Gives a WebSocket handshake a response object, so that it is refused like any other request. */
export function responseFor(request: IncomingMessage, socket: Socket): ServerResponse {
  const response = new ServerResponse(request);
  response.shouldKeepAlive = false;
  socket.on('error', () => socket.destroy()).on('drain', () => response.emit('drain'));
  socket.on('end', () => socket.destroySoon());
  response.on('finish', () => socket.destroySoon());
  try {
    response.assignSocket(socket);
  } catch {
    // The handshake was pipelined behind a request whose reply is still going out.
    socket.destroy();
  }
  return response;
}
