import { type IncomingMessage, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';

function drop(this: Duplex): void {
  this.destroy();
}

/** Node no longer listens for the errors of a stream that it has handed over, and one unheard error ends the process. */
export function containErrors(stream: Duplex): void {
  stream.off('error', drop).on('error', drop);
}

/**
 * Gives an upgrade request a response object, so that it is refused like any other request. `stream` is what came with
 * the `upgrade` event: the socket, or in newer versions of Node a wrapper around it while a body is outstanding.
 */
export function responseFor(request: IncomingMessage, stream: Duplex): ServerResponse {
  const { socket } = request;
  const response = new ServerResponse(request);
  response.shouldKeepAlive = false;
  containErrors(stream);
  // A host app may feed its server streams that are no sockets, and those lack destroySoon().
  const close = (): unknown => socket.end(() => socket.destroy());
  socket.on('drain', () => response.emit('drain')).on('end', close);
  response.on('finish', close);
  try {
    response.assignSocket(socket);
  } catch {
    // The handshake was pipelined behind a request whose reply is still going out.
    socket.destroy();
  }
  return response;
}
