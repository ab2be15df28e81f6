import { readFileSync } from 'node:fs';
import { connect as connectTcp, isIP, type Socket } from 'node:net';
import { connect as connectTls, createSecureContext } from 'node:tls';
import type { RouteConfig } from '../config/resolve/resolve-route.js';
import { reasonOf } from '../http/refusal.js';
import { parseUpstream, portOf, withoutBrackets } from '../http/url-parts.js';

/** Opens a connection to one upstream, within the route's connect timeout. */
export type Connector = () => Promise<Socket>;

const KEEP_ALIVE_PROBE = 30_000;

/** A connection takes new calls for this long. The next one looks the name up again, and so follows a change in DNS. */
export const REUSED_FOR = 25_000;

function secureContextOf({ tls, path }: RouteConfig) {
  try {
    const [ca, cert, key] = [tls?.ca, tls?.cert, tls?.key].map((file) => (file ? readFileSync(file) : undefined));
    return createSecureContext({ ca, cert, key });
  } catch (error) {
    throw new Error(`The tls files of the route ${path} cannot be used: ${reasonOf(error)}`);
  }
}

export function connectorFor(route: RouteConfig, target: string): Connector {
  const { url, socketPath } = parseUpstream(target);
  const isSecure = url.protocol === 'https:';
  const host = withoutBrackets(url.hostname);
  const address = {
    ...(socketPath ? { path: socketPath } : { host, port: portOf(url) }),
    autoSelectFamily: true,
    // Just above one read, after which Node would otherwise stop and restart reading.
    highWaterMark: 65 * 1024,
  };
  const secure = isSecure && {
    ...address,
    secureContext: secureContextOf(route),
    servername: route.tls?.serverName ?? (isIP(host) ? undefined : host),
    ALPNProtocols: [route.kind === 'grpc' ? 'h2' : 'http/1.1'],
  };
  const { connect: timeout } = route.timeouts;
  return () =>
    new Promise((resolve, reject) => {
      const socket = secure ? connectTls(secure) : connectTcp(address);
      const timer = setTimeout(() => socket.destroy(new ConnectTimeout(`no connection within ${timeout} ms`)), timeout);
      socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_PROBE);
      socket.on('error', reject).once('close', () => clearTimeout(timer));
      socket.once(secure ? 'secureConnect' : 'connect', () => {
        clearTimeout(timer);
        resolve(socket);
      });
    });
}

export class ConnectTimeout extends Error {}
