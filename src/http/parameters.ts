import type { Exchange } from './exchange.js';
import { asText, parseJsonObject } from './json.js';
import { Refusal } from './refusal.js';
import { REPLAYABLE_BYTES, RequestBody } from './request-body.js';

/** For the whole body: anybody may send one, and could otherwise hold the connection with a byte now and then. */
const BODY_DEADLINE = 10_000;

/** The parameters of a call to one of our endpoints. */
export class Parameters {
  constructor(private readonly values: URLSearchParams) {}

  /** RFC 6749 §3.1: an empty parameter counts as absent, and a repeated one is an error. */
  get(name: string): string | undefined {
    const [value, second] = this.values.getAll(name);
    if (second !== undefined) throw new Refusal('bad_request', `The parameter ${name} is given more than once.`);
    return value || undefined;
  }

  /** For a parameter that narrows what is done, where an empty one must not widen it to everything. */
  filter(name: string): string | undefined {
    if (this.values.get(name) === '') throw new Refusal('bad_request', `The parameter ${name} is empty.`);
    return this.get(name);
  }

  /** The last one counts, as pages append it to URLs that may have one. `redirectUrl` is the YARP gateway's name. */
  get returnUrl(): string | undefined {
    return this.values.getAll('returnUrl').at(-1) || this.values.getAll('redirectUrl').at(-1) || undefined;
  }
}

export const readText = async (exchange: Exchange): Promise<string> =>
  (await new RequestBody(exchange, { maxBytes: REPLAYABLE_BYTES }).whole(BODY_DEADLINE)).toString();

/** The query, and for a POST also its form or JSON body. */
export async function readParameters(exchange: Exchange): Promise<Parameters> {
  const values = new URLSearchParams(exchange.query);
  if (exchange.method !== 'POST' || !exchange.hasBody) return new Parameters(values);
  const text = await readText(exchange);
  const type = exchange.headers['content-type']?.toLowerCase();
  if (type?.startsWith('application/x-www-form-urlencoded')) {
    for (const [name, value] of new URLSearchParams(text)) values.append(name, value);
  } else if (type?.startsWith('application/json')) {
    for (const [name, value] of Object.entries(parseJsonObject(text) ?? {})) values.append(name, asText(value) ?? '');
  }
  return new Parameters(values);
}
