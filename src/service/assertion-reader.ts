import { Refusal } from '../http/refusal.js';
import { withoutEndSlash } from '../http/url-parts.js';
import { ASSERTION_HEADER, ASSERTION_TYPE } from '../oauth/assertion.js';
import type { Claims } from '../verify/claims.js';
import { InvalidToken } from '../verify/invalid-token.js';
import { KeySet } from '../verify/key-set.js';
import { readText, readTexts } from './check-options.js';
import { Issuer, type IssuerOptions } from './issuer.js';

interface Options extends IssuerOptions {
  readonly audience: string | readonly string[];
  readonly assertion?: boolean | string;
}

type Reader = (request: { header?(name: string): string | null | undefined }) => Promise<{ claims: Claims }>;

/** Its refusals have no Bearer challenge, at which the gateway would renew a token that is not at fault. */
export function createAssertionReader(options: Options): Reader {
  const name = options.assertion === true ? ASSERTION_HEADER : readText('assertion', options.assertion);
  const gateway = new Issuer(options);
  const issuer = withoutEndSlash(new URL(options.issuer).href);
  const keys = new KeySet(() => gateway.keys(`${issuer}/bff/jwks`));
  const audience = readTexts('audience', options.audience);
  const checks = { issuer, audience, typ: ASSERTION_TYPE, algorithms: ['ES256'], requiredClaims: ['exp'] };

  return async (request) => {
    const jwt = request.header?.(name.toLowerCase());
    if (!jwt) throw new Refusal('unauthenticated', `This needs the gateway's assertion in ${name}.`);
    try {
      return { claims: (await keys.verify(jwt, checks)).payload };
    } catch (error) {
      if (!(error instanceof InvalidToken)) throw error;
      const message = `The assertion ${error.message}.`;
      throw new Refusal('unauthenticated', message, { reason: message });
    }
  };
}
