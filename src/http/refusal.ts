export const STATUS = {
  bad_request: 400,
  sign_in_failed: 400,
  unauthenticated: 401,
  step_up_required: 401,
  csrf: 403,
  forbidden: 403,
  not_found: 404,
  method_not_allowed: 405,
  request_timeout: 408,
  payload_too_large: 413,
  rate_limited: 429,
  internal_error: 500,
  upstream_unavailable: 502,
  token_unavailable: 502,
  provider_unavailable: 503,
  store_unavailable: 503,
  shutting_down: 503,
  upstream_timeout: 504,
} as const;

export type RefusalCode = keyof typeof STATUS;

/** The page ships in the package, and has a heading for every code. */
export const helpFor = (code: RefusalCode): string => `docs/troubleshooting.md#${code}`;

/** The `Retry-After` of every 503. */
export const RETRY_AFTER_SECONDS = '2';

export interface RefusalExtras {
  /** For the operator: logged under the request id, never sent. */
  readonly reason?: string;
  /** Names and values in turn. */
  readonly headers?: readonly string[];
  readonly loginUrl?: string;
  /** What a browser's page shows beside the message, or with `isWhole` in place of it and of the link to sign-in. */
  readonly page?: {
    readonly title?: string;
    readonly note: string;
    readonly links: readonly { readonly label: string; readonly url: string }[];
    readonly isWhole?: boolean;
  };
}

/** The one error type that may end a request. Its message is for the client. */
export class Refusal extends Error {
  override readonly name = 'Refusal';
  readonly status: number;

  constructor(
    readonly code: RefusalCode,
    message: string,
    readonly extras: RefusalExtras = {},
  ) {
    super(message);
    this.status = STATUS[code];
  }
}

export const isRefusal = (error: unknown, ...codes: RefusalCode[]): error is Refusal =>
  error instanceof Refusal && codes.includes(error.code);

/** One line for the operator. Only the message is taken: libraries hang whole replies and commands on their errors. */
export function reasonOf(error: unknown): string {
  if (error instanceof Refusal) return error.extras.reason ?? error.message;
  if (error instanceof AggregateError && !error.message) return error.errors.map(reasonOf).join('; ');
  return error instanceof Error ? error.message : 'unknown error';
}

export function toRefusal(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  const reason = (error instanceof Error && error.stack) || reasonOf(error);
  return new Refusal('internal_error', 'The gateway failed. Its log has the cause, under this request id.', { reason });
}

export function methodNotAllowed(methods: Iterable<string>): Refusal {
  const allowed = [...methods].join(', ');
  return new Refusal('method_not_allowed', `This path takes only ${allowed}.`, { headers: ['allow', allowed] });
}

export const shuttingDown = (): Refusal => new Refusal('shutting_down', 'The gateway is shutting down.');

export const tokenExpired = (): Refusal => new Refusal('unauthenticated', 'The token has expired.');
