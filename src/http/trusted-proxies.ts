import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { LRUCache } from 'lru-cache';

/** Who sent a request, and to where, as far as we believe it. */
export interface Peer {
  readonly client: string;
  /** The `X-Forwarded-For` for the upstream. */
  readonly chain: string;
  /** These come only from a trusted proxy. */
  readonly host?: string;
  readonly scheme?: string;
  readonly requestId?: string;
}

/** Strict, so that an upstream cannot read it as another host than the one that chose the route. */
export const HOST = /^(?:[\w-]+(?:\.[\w-]+)*\.?|\[[\da-f:.]+\])(?::\d{1,5})?$/i;

const plainAddress = (text: string): string =>
  text
    .trim()
    .replace(/^\[(.*)\](:\d+)?$|^([\d.]+):\d+$/, '$1$3')
    .replace(/^::ffff:(?=\d+\.)/i, '');

function firstValue(header: string | string[] | undefined, pattern: RegExp): string | undefined {
  const value = String(header ?? '')
    .split(',', 1)[0]
    ?.trim();
  return value && pattern.test(value) ? value : undefined;
}

export class TrustedProxies {
  private readonly ranges: readonly [ipaddr.IPv4 | ipaddr.IPv6, number][];
  private readonly verdicts = new LRUCache<string, boolean>({
    max: 1000,
    memoMethod: (address) => this.covers(address),
  });

  constructor(cidrs: readonly string[]) {
    this.ranges = cidrs.map((cidr) =>
      ipaddr.parseCIDR(cidr.includes('/') ? cidr : `${cidr}/${cidr.includes(':') ? 128 : 32}`),
    );
  }

  peerOf(socketAddress: string | undefined, headers: IncomingHttpHeaders): Peer {
    const direct = socketAddress?.startsWith('::ffff:') ? socketAddress.slice(7) : (socketAddress ?? 'unknown');
    if (this.ranges.length === 0 || !this.verdicts.memo(direct)) return { client: direct, chain: direct };

    // Read from the right: whatever stands left of the first untrusted address is that client's own claim.
    const claimed = String(headers['x-forwarded-for'] ?? '').split(',');
    const chain = [direct];
    let client = direct;
    while (claimed.length > 0 && this.verdicts.memo(client)) {
      const next = plainAddress(claimed.pop() ?? '');
      if (!isIP(next)) break;
      client = next;
      chain.push(next);
    }
    return {
      client,
      chain: chain.reverse().join(', '),
      host: firstValue(headers['x-forwarded-host'], HOST),
      scheme: firstValue(headers['x-forwarded-proto'], /^https?$/),
      requestId: firstValue(headers['x-request-id'], /^[\w.=/+-]{1,128}$/),
    };
  }

  private covers(text: string): boolean {
    if (!ipaddr.isValid(text)) return false;
    const address = ipaddr.process(text);
    return this.ranges.some(([range, bits]) => range.kind() === address.kind() && address.match(range, bits));
  }
}
