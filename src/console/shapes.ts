// What the console's page gets from the gateway. Both sides import this file, so it imports nothing.

type Tone = 'good' | 'bad' | 'plain';

/** One step of a request's way, or one part of the gateway with its state. */
export interface Fact {
  readonly label: string;
  readonly text: string;
  readonly tone: Tone;
}

export interface Diagnosis {
  readonly code: string;
  /** What the client was told. */
  readonly message: string;
  /** What only the operator is told. */
  readonly reason?: string;
  readonly cause: string;
  readonly cure: string;
  readonly help: string;
}

export interface Entry {
  /** Unique on this machine, which a request id from a proxy need not be. */
  readonly key: string;
  readonly id: string;
  /** When the reply ended, in epoch milliseconds. */
  readonly time: number;
  readonly method: string;
  readonly path: string;
  readonly status: number;
  readonly ms: number;
  readonly user?: string;
  readonly way: readonly Fact[];
  readonly diagnosis?: Diagnosis;
}

export interface Filter {
  /** `refused`, or the first digit of a status. */
  readonly status: string;
  /** In lower case. Each is a part of the method, path, route, user, request id, status or code. */
  readonly words: readonly string[];
}

/** The requests that ended within a few seconds. */
export interface Slot {
  readonly start: number;
  requests: number;
  /** By the gateway, with a 4xx. */
  refused: number;
  /** With a 5xx, whoever sent it. */
  failed: number;
  /** How many took up to so many milliseconds. Unlike percentiles, these can be summed over workers. */
  readonly durations: Map<number, number>;
}

/** One process's share. */
export interface Traffic {
  readonly entries: readonly Entry[];
  readonly slots: readonly Slot[];
}

/** A part for each process, undefined for one that did not answer. */
export type ReadTraffic = (filter: Filter) => Promise<readonly (Traffic | undefined)[]>;

export interface Plot {
  readonly title: string;
  readonly summary: string;
  readonly unit: string;
  /** The oldest first. */
  readonly values: readonly number[];
}

export interface TrafficReply {
  /** The newest first. */
  readonly entries: readonly Entry[];
  readonly plots: readonly Plot[];
  readonly workers: number;
  readonly silentWorkers: number;
}

export interface SiteOutline {
  readonly name: string;
  readonly publicUrl: string;
  readonly routes: readonly Readonly<Record<'path' | 'target' | 'auth' | 'rules' | 'token', string>>[];
}

export interface Overview {
  readonly machine: string;
  /** Other machines may then serve the same sites. */
  readonly hasSharedStore: boolean;
  readonly health: readonly Fact[];
  readonly warnings: readonly string[];
  readonly sites: readonly SiteOutline[];
}
