import type { Caller } from '../access/caller.js';
import type { RouteConfig } from '../config/resolve/resolve-route.js';
import type { AssertionKeys } from '../tokens/assertion-keys.js';
import { refuseIfWithheld } from '../verify/check-rules.js';
import { type Claims, findClaim, rolesOf } from '../verify/claims.js';

const LIFETIME_SECONDS = 120;
/** An upstream thus gets one with a minute left at least, which allows for a clock that is ahead. */
const REUSED_FOR = 60_000;

/** Makes one route's assertions. */
export class Assertions {
  readonly header: string;
  /** A caller's claims stay the same object until they change. The `onClaims` hook may give one object to many callers. */
  private readonly signed = new WeakMap<
    Claims,
    { readonly jwt: string; readonly at: number; readonly sub?: string; readonly idp: string }
  >();

  constructor(
    private readonly config: NonNullable<RouteConfig['assertion']>,
    private readonly issuer: string,
    private readonly keys: AssertionKeys,
  ) {
    this.header = config.header.toLowerCase();
  }

  for({ claims, roleClaims, sub, provider, expiresAt = Infinity }: Caller): string {
    const now = Date.now();
    const known = this.signed.get(claims);
    if (known?.idp === provider.name && known.sub === sub && now - known.at < REUSED_FOR) return known.jwt;
    refuseIfWithheld(claims, this.config.claims);
    const chosen = this.config.claims.map((name) => [
      name,
      name === 'roles' ? rolesOf(claims, roleClaims) : findClaim(claims, name),
    ]);
    const iat = Math.floor(now / 1000);
    const exp = Math.min(iat + LIFETIME_SECONDS, Math.ceil(expiresAt / 1000));
    const jwt = this.keys.sign({
      ...Object.fromEntries(chosen),
      iss: this.issuer,
      aud: this.config.audience,
      sub,
      idp: provider.name,
      iat,
      exp,
    });
    this.signed.set(claims, { jwt, at: now, sub, idp: provider.name });
    return jwt;
  }
}
