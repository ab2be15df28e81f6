import type { TokenRule } from '../config/resolve/resolve-access.js';
import { Refusal } from '../http/refusal.js';
import { digest } from '../http/secrets.js';
import type { Provider } from '../oidc/provider.js';
import { NEEDS_THE_USER, ProviderRefusal } from '../oidc/provider-errors.js';
import { GRANTS, type GrantOptions, requestTokens, type TokenSet } from '../oidc/request-tokens.js';

const ACCESS_TOKEN = 'urn:ietf:params:oauth:token-type:access_token';

/** A route's token rule, prepared once. */
export class TokenRequest {
  readonly type: TokenRule['type'];
  /** In lower case, where the token does not go into `Authorization`. */
  readonly header?: string;
  readonly parameters: Readonly<Record<string, string | undefined>>;
  /** Whether the token is obtained in exchange for the caller's own. */
  readonly isExchange: boolean;
  /** Stands for every parameter. Empty for the token that came with the sign-in. */
  readonly key: string;
  /** Whether a session's own token goes upstream, or into the exchange. */
  readonly needsSignInToken: boolean;

  constructor({ type, header, audience, resource, scopes }: TokenRule) {
    this.header = header?.toLowerCase();
    this.type = type;
    this.parameters = { audience, resource, scope: scopes?.join(' ') };
    this.isExchange = type === 'exchange' || type === 'on-behalf-of';
    const isPlain = !this.isExchange && !audience && !resource && !scopes;
    this.key = isPlain ? '' : digest(JSON.stringify([this.isExchange && type, this.parameters])).slice(0, 22);
    this.needsSignInToken = this.isExchange || (isPlain && type.startsWith('user'));
  }

  exchange(provider: Provider, subject: string, options: GrantOptions): Promise<TokenSet> {
    return this.type === 'exchange'
      ? requestTokens(
          provider,
          GRANTS.exchange,
          { ...this.parameters, subject_token: subject, subject_token_type: ACCESS_TOKEN },
          options,
        )
      : requestTokens(
          provider,
          GRANTS.onBehalfOf,
          { ...this.parameters, assertion: subject, requested_token_use: 'on_behalf_of' },
          options,
        );
  }
}

export const SIGN_IN_TOKEN = new TokenRequest({ type: 'user' });

/** RFC 8707 §2.2: with one `resource` in the authorization request, the sign-in's token is for that one. */
export function signInResourceOf({ config }: Provider): string | undefined {
  const { resource = [] } = config.authorizeParams;
  return resource.length === 1 ? resource[0] : undefined;
}

/** A token endpoint that wants the user back is asking for a step-up. */
export function asStepUp(error: unknown): unknown {
  if (!(error instanceof ProviderRefusal) || !(error.challenge || NEEDS_THE_USER.includes(error.error))) return error;
  return new Refusal('step_up_required', 'The identity provider wants a new sign-in for this call.', {
    demand: { claims: error.challenge },
    reason: error.extras.reason,
  });
}
