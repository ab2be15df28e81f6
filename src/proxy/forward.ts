import { setTimeout as sleep } from 'node:timers/promises';
import type { RouteConfig } from '../config/resolve/resolve-route.js';
import type { Exchange } from '../http/exchange.js';
import { isSafeMethod } from '../http/fetch-metadata.js';
import type { HeaderList } from '../http/header-list.js';
import type { PublicUrl } from '../http/public-url.js';
import { Refusal } from '../http/refusal.js';
import { BODY_IDLE } from '../http/reply.js';
import { RequestBody } from '../http/request-body.js';
import { UpstreamFailure } from './attempt.js';
import type { Pool } from './pool.js';
import type { HeaderFilter } from './request-headers.js';
import { toClient } from './response-headers.js';
import type { Upstream } from './upstream.js';

export interface Destination {
  readonly route: RouteConfig;
  readonly publicUrl: PublicUrl;
  readonly pool: Pool;
  readonly filter: HeaderFilter;
  readonly bindsDevices: boolean;
}

/** What the layers above add to a forwarded request. The proxy knows nothing of tokens. */
export interface Call {
  /** For each attempt. The URL has no query. */
  addHeaders(headers: HeaderList, origin: string, path: string): void;
  /**
   * Sees the upstream's head first. May throw; or, if `rewind` succeeds, give a promise after which the request is
   * sent again.
   */
  judge(status: number, headers: HeaderList, rewind: () => boolean): Promise<unknown> | undefined;
  finishHeaders(status: number, headers: HeaderList): HeaderList;
}

const BACKOFF = { first: 25, longest: 1000 };

const backoffAfter = (tries: number): number =>
  Math.min(BACKOFF.first * 2 ** (tries - 1), BACKOFF.longest) * (0.5 + Math.random());

const isGatewayError = (status: number): boolean => status >= 502 && status <= 504;

function giveUp({ message, timedOut }: UpstreamFailure, origin = ''): Refusal {
  const reason = `${origin} ${message}`.trim();
  return timedOut
    ? new Refusal('upstream_timeout', 'The service behind the gateway did not answer in time.', { reason })
    : new Refusal('upstream_unavailable', 'The service behind the gateway cannot be reached.', { reason });
}

/** Sends one request upstream, as often as is safe, and passes the reply on. */
class Forwarding {
  private readonly body?: RequestBody;
  private readonly publicScheme: string;
  private again?: Promise<unknown>;

  constructor(
    private readonly exchange: Exchange,
    private readonly to: Destination,
    private readonly call: Call,
  ) {
    const { route, publicUrl } = to;
    const idle = route.timeouts.idle ?? (route.kind === 'grpc' ? undefined : BODY_IDLE);
    if (exchange.hasBody && !exchange.isWebSocket)
      this.body = new RequestBody(exchange, { maxBytes: route.maxBodySize, idle });
    this.publicScheme = exchange.peer.scheme ?? publicUrl.scheme;
  }

  async run(): Promise<void> {
    const { exchange } = this;
    const { pool, route } = this.to;
    let tried: Upstream[] | undefined;
    let resent = false;
    let upstream = pool.pick();
    if (!upstream)
      throw giveUp(new UpstreamFailure('every upstream fails its health check or has an open circuit', false));
    for (;;) {
      if (exchange.lifetime.interruption) throw exchange.lifetime.interruption;
      const current: Upstream = upstream;
      current.active++;
      try {
        await this.send(current);
        if (!this.again) return;
        await this.again;
        this.again = undefined;
      } catch (failure) {
        if (!(failure instanceof UpstreamFailure)) throw failure;
        if (!failure.isOfOneCall) current.noteFailure(failure.message);
        tried = [...(tried ?? []), current];
        // A kept-alive socket that the peer has closed looks just like a crash, so only a safe request goes again.
        const isSafe = !failure.mayHaveArrived || (isSafeMethod(exchange.method) && !failure.timedOut && !resent);
        resent ||= failure.mayHaveArrived;
        const next =
          isSafe && !exchange.reply.status && tried.length <= route.retries && this.rewind() && pool.pick(tried);
        const isRepeat = next && tried.includes(next);
        if (!next || (isRepeat && (failure.timedOut || !pool.spendRetry()))) throw giveUp(failure, current.paths.name);
        if (isRepeat) await sleep(backoffAfter(tried.length));
        upstream = next;
      } finally {
        current.active--;
      }
    }
  }

  private rewind(): boolean {
    return this.body?.rewind() ?? true;
  }

  private send(upstream: Upstream): Promise<void> {
    const { exchange, call, body, publicScheme } = this;
    const publicHost = exchange.host;
    const { route, filter, pool } = this.to;
    const { paths } = upstream;
    const path = paths.toUpstream(exchange.path);
    const host = route.preserveHost ? publicHost : upstream.host;
    const headers = filter.fromClient(exchange);
    headers.push(
      'x-forwarded-for',
      exchange.peer.chain,
      'x-forwarded-proto',
      publicScheme,
      'x-forwarded-host',
      publicHost,
    );
    if (paths.stripped) headers.push('x-forwarded-prefix', paths.stripped);
    headers.push('x-request-id', exchange.id);
    call.addHeaders(headers, route.preserveHost ? `${publicScheme}://${host}` : upstream.origin, path);
    exchange.record.upstream = paths.name;

    const onHead = (status: number, received: HeaderList): HeaderList | undefined => {
      // Node sends no such status over HTTP/2.
      if (status > 599 && exchange.isHttp2) throw new UpstreamFailure(`answered with the status ${status}`, true);
      if (isGatewayError(status)) upstream.noteFailure(`answered ${status}`);
      else upstream.noteSuccess();
      this.again = call.judge(status, received, () => this.rewind());
      if (this.again) return undefined;
      const toPublic = (url: string): string => paths.toPublic(url, pool.hosts, `${publicScheme}://${publicHost}`);
      const rules = {
        internalHosts: pool.hosts,
        passesXsrfToken: route.passXsrfToken,
        bindsDevices: this.to.bindsDevices,
        toPublic,
      };
      return call.finishHeaders(status, toClient(exchange, status, received, rules));
    };
    return upstream.transport.send({ exchange, path: path + exchange.query, host, headers, body, onHead });
  }
}

export const forward = (exchange: Exchange, to: Destination, call: Call): Promise<void> =>
  new Forwarding(exchange, to, call).run();
