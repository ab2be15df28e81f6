import { Refusal } from '../http/refusal.js';
import { digest } from '../http/secrets.js';
import { createDpopKey, type DpopKey } from '../oidc/dpop.js';
import type { Provider } from '../oidc/provider.js';
import { requestTokens } from '../oidc/request-tokens.js';
import type { Session, Token } from '../sessions/session.js';
import type { Presentation } from '../verify/check-binding.js';
import { isWorthReplacing } from './freshness.js';
import { currentIdToken } from './id-token.js';
import { ProcessTokens, type TokenOrder } from './process-tokens.js';
import type { RenewalParts } from './renewal.js';
import { canRenew, SessionTokens, tokenOf } from './session-tokens.js';
import { asStepUp, type TokenRequest } from './token-request.js';

/** What goes into `Authorization`, and for DPoP what proves it. */
export interface Credential {
  readonly token: Pick<Token, 'type' | 'value'>;
  /** The token is a session's. Only for such a token can a step-up bring a better one. */
  readonly isOfSession?: boolean;
  readonly dpopKey?: DpopKey;
  /** A bearer caller's own proof, which only that caller can make. */
  readonly proof?: string;
  /** For when the API refuses the token. Gives nothing if a new one would not help. */
  readonly replace?: () => Promise<Credential> | undefined;
}

/** Whose token it is to be. */
interface TokenOwner {
  readonly provider: Provider;
  readonly session?: Session;
  readonly bearer?: Presentation;
}

/** Decides which token a call gets. If that token is unavailable, the call fails: no other goes in its place. */
export class Credentials {
  readonly ofSessions: SessionTokens;
  private readonly ofProcess: ProcessTokens;
  private processKey?: DpopKey;

  constructor(parts: RenewalParts) {
    this.ofSessions = new SessionTokens(parts);
    this.ofProcess = new ProcessTokens(parts.background);
  }

  async get(request: TokenRequest, { provider, session, bearer }: TokenOwner): Promise<Credential | undefined> {
    const { type } = request;
    if (type === 'none') return undefined;
    if (type === 'id-token' && bearer) throw new Refusal('token_unavailable', 'A bearer caller has no ID token.');
    if (type === 'id-token')
      return session && { token: { type: 'Bearer', value: await currentIdToken(session, this.ofSessions) } };
    if (type === 'client') return this.forClient(request, provider);
    if (session) return this.fromSession(await this.ofSessions.ensure(session, request), request);
    if (bearer && request.isExchange) return this.forBearer(request, provider, bearer.token);
    if (bearer) return { token: { type: bearer.scheme, value: bearer.token }, proof: bearer.proof };
    if (type === 'user-or-client') return this.forClient(request, provider);
    if (type === 'user') throw new Refusal('unauthenticated', 'Sign in first.');
    return undefined;
  }

  private fromSession(session: Session, request: TokenRequest): Credential {
    const token = tokenOf(session, request);
    if (!token) throw new Refusal('token_unavailable', 'The token for this route was not saved. Try again.');
    const replace = (): Promise<Credential> | undefined =>
      canRenew(session, request) && isWorthReplacing(token)
        ? this.ofSessions
            .renew(session, request, { refused: true })
            .then((renewed) => this.fromSession(renewed, request))
        : undefined;
    return { token, isOfSession: true, dpopKey: session.data.dpopKey, replace };
  }

  private forClient(request: TokenRequest, provider: Provider): Promise<Credential> {
    const fetch = () =>
      requestTokens(provider, 'client_credentials', request.parameters, { dpopKey: this.keyFor(provider) });
    return this.fromProcess({ provider, key: `${provider.name} ${request.key}`, fetch });
  }

  private forBearer(request: TokenRequest, provider: Provider, subject: string): Promise<Credential> {
    const fetch = () =>
      request
        .exchange(provider, subject, { dpopKey: this.keyFor(provider) })
        .catch((error) => Promise.reject(asStepUp(error)));
    return this.fromProcess({ provider, key: `${provider.name} ${request.key} ${digest(subject)}`, fetch });
  }

  private async fromProcess(order: TokenOrder, refused?: Token): Promise<Credential> {
    const token = await (refused ? this.ofProcess.replace(order, refused) : this.ofProcess.get(order));
    const replace = (): Promise<Credential> | undefined =>
      isWorthReplacing(token) ? this.fromProcess(order, token) : undefined;
    return { token, dpopKey: this.keyFor(order.provider), replace };
  }

  private keyFor({ config }: Provider): DpopKey | undefined {
    if (!config.dpop) return undefined;
    this.processKey ??= createDpopKey();
    return this.processKey;
  }
}
