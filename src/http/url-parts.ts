export const withoutEndSlash = (url: string): string => url.replace(/\/$/, '');

/** `URL` keeps an IPv6 address in brackets, which sockets and certificates do not take. */
export const withoutBrackets = (hostname: string): string => hostname.replace(/^\[|\]$/g, '');

/** For an http or https URL. */
export const portOf = ({ port, protocol }: URL): number => Number(port || (protocol === 'https:' ? 443 : 80));

/** A query or a form of the values that are defined. */
export const toSearchParams = (values: Readonly<Record<string, string | undefined>>): URLSearchParams =>
  new URLSearchParams(Object.entries(values).filter((pair): pair is [string, string] => pair[1] !== undefined));

/** `unix:PATH`, which may go on with ":" and a base path, as in nginx. */
export const UNIX_SOCKET = /^unix:(?:\/\/(?=\/))?([^:\0]+)(?::(\/[^\s?#]*))?$/;

/** A server on a socket has no name of its own, and is addressed as localhost. */
export function parseUpstream(target: string): { readonly url: URL; readonly socketPath?: string } {
  const [, socketPath, base = ''] = UNIX_SOCKET.exec(target) ?? [];
  return { url: new URL(socketPath ? `http://localhost${base}` : target), socketPath };
}
