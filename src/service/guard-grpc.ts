import { grpcStatusOf } from '../http/grpc-status.js';
import { foldHeaders } from '../http/header-list.js';
import type { Refusal } from '../http/refusal.js';
import { refuseBearer } from '../verify/bearer-verifier.js';
import { InvalidToken } from '../verify/invalid-token.js';
import { admitted } from './caller.js';
import type { GrpcMetadata, GrpcStatus } from './grpc-shapes.js';
import { type Rules, readRules } from './read-rules.js';
import { asRefusal, type Verifier } from './verifier.js';

/** By `/package.Service/Method`, `/package.Service` or `/`. The longest path decides alone. */
export type GrpcRules = Readonly<Record<string, Rules | 'public'>>;

interface Method {
  readonly path: string;
  readonly requestStream: boolean;
  readonly responseStream: boolean;
}

interface ServerCall<Metadata> {
  sendStatus(status: GrpcStatus<Metadata>): void;
  getAuthContext?(): { sslPeerCertificate?: { raw: Buffer } };
}

interface Listener {
  onReceiveMetadata?<Metadata extends GrpcMetadata>(metadata: Metadata, next: (metadata: Metadata) => void): void;
  onCancel?(): void;
}

interface ServerModule<Metadata, Next, Call> {
  readonly Metadata: new () => Metadata;
  readonly ServerInterceptingCall: new (
    next: Next,
    responder: { start(next: (listener: Listener) => void): void },
  ) => Call;
}

const LONGEST_TIMER = 2 ** 31 - 1;

function readTable(rules: GrpcRules): Map<string, Rules | 'public'> {
  for (const [path, rule] of Object.entries(rules)) {
    if (!/^\/([\w.]+(\/\w+)?)?$/.test(path)) {
      throw new TypeError(`"${path}" must be /package.Service/Method, /package.Service or /.`);
    }
    if (rule !== 'public') readRules(rule);
  }
  return new Map(Object.entries(rules));
}

/**
 * A server interceptor for @grpc/grpc-js. Every method needs a valid token unless its rule is `public`, and a stream
 * ends when its token expires. `callerOf(call)` says who is calling.
 */
export function guardGrpc<Metadata extends GrpcMetadata, Next extends ServerCall<Metadata>, Call>(
  grpc: ServerModule<Metadata, Next, Call>,
  verifier: Verifier,
  rules: GrpcRules = {},
): (method: Method, call: Next) => Call {
  const table = readTable(rules);

  function refuse(call: Next, refusal: Refusal): void {
    const metadata = new grpc.Metadata();
    const headers = foldHeaders([...(refusal.extras.headers ?? [])]);
    for (const [name, value] of Object.entries(headers)) metadata.set(name, String(value));
    call.sendStatus({ code: grpcStatusOf(refusal), details: refusal.message, metadata });
  }

  function listen({ path, requestStream, responseStream }: Method, call: Next, rule: Rules): Listener {
    let expiry: NodeJS.Timeout | undefined;
    let over = false;
    function endAt(time: number): void {
      const left = time - Date.now();
      if (left <= 0) refuse(call, refuseBearer(new InvalidToken('has expired')));
      else expiry = setTimeout(endAt, Math.min(left, LONGEST_TIMER), time).unref();
    }
    return {
      onReceiveMetadata(metadata, next) {
        const incoming = {
          authorization: metadata.get('authorization')[0]?.toString(),
          dpop: metadata.get('dpop').join(', '),
          header: (name: string) => metadata.get(name).join(', '),
          method: 'POST',
          path,
          certificate: () => call.getAuthContext?.().sslPeerCertificate?.raw,
        };
        verifier.verify(incoming, rule).then(
          (caller) => {
            if (over) return;
            admitted.set(metadata, caller);
            next(metadata);
            if (caller.expiresAt && (requestStream || responseStream)) endAt(caller.expiresAt);
          },
          (error) => over || refuse(call, asRefusal(error)),
        );
      },
      // This comes at every end of a call, a good one too.
      onCancel() {
        over = true;
        clearTimeout(expiry);
      },
    };
  }

  return (method, call) => {
    const { path } = method;
    const rule = table.get(path) ?? table.get(path.slice(0, path.lastIndexOf('/'))) ?? table.get('/') ?? {};
    return new grpc.ServerInterceptingCall(call, {
      start: (next) => next(rule === 'public' ? {} : listen(method, call, rule)),
    });
  };
}
