import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import type { Exchange } from '../http/exchange.js';
import type { OpenCalls } from '../http/open-calls.js';
import { networkOf } from '../http/rate-limit.js';
import { Refusal } from '../http/refusal.js';
import type { Connection } from '../http/stream-request.js';
import type { Log } from '../telemetry/log.js';

const CROWDED_OUT = new Refusal('rate_limited', 'The gateway has too many connections, and this client the most.');
const WARN_EVERY = 60_000;
/** Closing a connection that carries no call costs its client little, so it weighs as much as this many calls. */
const IDLE_WEIGHT = 8;

/** A call, or a connection that carries none. */
interface Place {
  /** The places of one owner are weighed together. */
  readonly owner: string;
  readonly client: string;
  readonly weight: number;
  free(): void;
}

/** Node has raised the soft limit to the hard one by now. Only Linux tells it without a child process. */
function descriptorLimit(): number {
  try {
    return Number(/^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? Infinity);
  } catch {
    return Infinity;
  }
}

/** Each place may need a second descriptor for an upstream or a file. The rest is for Node, providers and the store. */
const capFor = (descriptors: number): number =>
  Math.max(8, Math.floor(Math.min(descriptors - 64, descriptors * 0.9) / 2));

/** The same for a socket and for what TLS and HTTP/2 wrap it in. */
const nameOf = ({ remoteAddress, remotePort, localPort }: Connection): string =>
  `${remoteAddress} ${remotePort} ${localPort}`;

const awaitsBody = (call: Exchange): boolean => call.hasBody && !call.request.complete && !call.lifetime.streaming;

function placeOfCall(call: Exchange): Place {
  const { client } = call.peer;
  return {
    owner: call.record.sub === undefined ? `calls ${networkOf(client)}` : `user ${call.record.sub}`,
    client,
    weight: 1,
    free() {
      call.record.refusal = CROWDED_OUT;
      call.reply.cut();
      call.lifetime.interrupt(CROWDED_OUT);
    },
  };
}

function placeOfIdle(socket: Socket): Place {
  const client = socket.remoteAddress ?? 'unknown';
  return { owner: `idle ${networkOf(client)}`, client, weight: IDLE_WEIGHT, free: () => socket.destroy() };
}

/** Takes each time from the owner that has the most left, and of one owner's places the earliest in the list. */
function heaviestFirst(places: readonly Place[]): Place[] {
  const loads = new Map<string, number>();
  const ranked = [...places].reverse().map((place) => {
    const load = (loads.get(place.owner) ?? 0) + place.weight;
    loads.set(place.owner, load);
    return { place, load };
  });
  return ranked
    .reverse()
    .sort((a, b) => b.load - a.load)
    .map(({ place }) => place);
}

/**
 * Keeps the connections of a gateway's listeners within the process's descriptors. At the cap a newcomer is let in and
 * whoever holds the most gives way: turning newcomers away would let one client lock out health checks and everyone else.
 */
export class ConnectionCap {
  private readonly cap = capFor(descriptorLimit());
  /** The oldest first. */
  private readonly sockets = new Set<Socket>();
  private arrivals = 0;
  private warnedAt = -Infinity;

  constructor(
    private readonly calls: OpenCalls,
    private readonly currentLog: () => Log,
  ) {}

  add(socket: Socket): void {
    this.sockets.add(socket.on('close', () => this.sockets.delete(socket)));
    this.noteArrival();
  }

  /** For a connection or an HTTP/2 stream. Counting only now and then keeps the cost of each the same at any cap. */
  noteArrival(): void {
    if (++this.arrivals < this.cap / 32) return;
    this.arrivals = 0;
    if (this.sockets.size + this.calls.size > this.cap) this.makeRoom();
  }

  private makeRoom(): void {
    const places = this.listPlaces();
    if (places.length <= this.cap) return;
    const surplus = heaviestFirst(places).slice(0, places.length - this.cap);
    for (const place of surplus) place.free();
    if (performance.now() - this.warnedAt < WARN_EVERY) return;
    this.warnedAt = performance.now();
    this.currentLog().warn(
      { cap: this.cap, client: surplus[0]?.client },
      'too many connections: closing some of the client that has the most; if the load is real, raise `ulimit -n`',
    );
  }

  /** The most dispensable first: uploads that are not finished, and else the oldest. */
  private listPlaces(): Place[] {
    const open = [...this.sockets].filter(({ destroyed }) => !destroyed);
    const names = new Set(open.map(nameOf));
    // Calls that a host app has handed in are on its connections, not ours.
    const calls = this.calls.list().filter(({ request }) => names.has(nameOf(request.socket)));
    const busy = new Set(calls.map(({ request }) => nameOf(request.socket)));
    return [
      ...open.filter((socket) => !busy.has(nameOf(socket))).map(placeOfIdle),
      ...calls
        .filter(({ lifetime }) => lifetime.interruption !== CROWDED_OUT)
        .sort((a, b) => Number(awaitsBody(b)) - Number(awaitsBody(a)) || a.startedAt - b.startedAt)
        .map(placeOfCall),
    ];
  }
}
