import type { PublicUrl } from '../http/public-url.js';
import type { Session } from '../sessions/session.js';
import { type Claims, rolesOf, textsOf } from '../verify/claims.js';

interface ClaimEntry {
  readonly type: string;
  readonly value: string | number;
}

/** `bff:` is ours: a provider's claim must not pose as the logout URL. */
const UNSHOWN = /^(iss$|_claim_|bff:)/;

export const roleClaimTypeOf = (session?: Session): string =>
  session?.data.claims.role === undefined ? 'roles' : 'role';

/** The claims for the front end. Roles are gathered under one name, wherever the provider keeps them. */
export function shownClaimsOf(session: Session): Claims {
  const { claims } = session.data;
  const shown = Object.fromEntries(Object.entries(claims).filter(([name]) => !UNSHOWN.test(name)));
  const type = roleClaimTypeOf(session);
  const listed = new Set(textsOf(claims[type]));
  const others = rolesOf(claims, session.provider.config.roleClaims).filter((role) => !listed.has(role));
  return others.length > 0 ? { ...shown, [type]: [...listed, ...others] } : shown;
}

export const claimEntriesOf = (session: Session): ClaimEntry[] =>
  Object.entries(shownClaimsOf(session)).flatMap(([type, claim]) => textsOf(claim).map((value) => ({ type, value })));

/** The answer of `/bff/user`. */
export function describeUser(session: Session, publicUrl: PublicUrl): ClaimEntry[] {
  const { logoutId, sessionState, provider } = session.data;
  return [
    ...claimEntriesOf(session),
    { type: 'bff:logout_url', value: publicUrl.path('/bff/logout', { sid: logoutId }) },
    { type: 'bff:session_expires_in', value: Math.max(0, Math.floor((session.expiresAt - Date.now()) / 1000)) },
    { type: 'bff:provider', value: provider },
    ...(sessionState ? [{ type: 'bff:session_state', value: sessionState }] : []),
  ];
}
