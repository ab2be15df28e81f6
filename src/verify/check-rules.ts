import { isJsonObject } from '../http/json.js';
import { Refusal } from '../http/refusal.js';
import { formatChallenge } from '../oauth/challenges.js';
import { type Claims, findClaim, rolesIn, textsOf, verifiedEmailOf } from './claims.js';

export interface Rules {
  /** Any of them. */
  readonly roles?: readonly string[];
  /** All of them. */
  readonly scopes?: readonly string[];
  /** Each claim holds any of its values. */
  readonly claims?: Readonly<Record<string, readonly string[]>>;
  /** In lower case. The verified address is at any of them. */
  readonly emailDomains?: readonly string[];
}

export interface Subject {
  readonly claims: Claims;
  readonly scopes: readonly string[];
  readonly roleClaims: readonly string[];
  /** Set for a caller who showed a token. */
  readonly bearer?: { readonly scheme: string };
}

/** OIDC Core §5.6.2: a claim may be left out and only pointed to, as Entra ID does above 200 groups. */
export function refuseIfWithheld(claims: Claims, names: readonly string[]): void {
  const pointers = claims._claim_names;
  const name = isJsonObject(pointers) && names.find((one) => Object.hasOwn(pointers, one) && claims[one] === undefined);
  if (!name) return;
  throw new Refusal(
    'forbidden',
    `The provider left the ${name} claim out of the token because it is too large (group overage), so access cannot be decided. Have it send only the groups that are assigned to this app, or use app roles.`,
  );
}

/** RFC 6750 §3.1 has one error code for every lack of privilege. */
const challenge = ({ bearer }: Subject, scope?: string): string[] | undefined =>
  bearer && ['www-authenticate', formatChallenge(bearer.scheme, { error: 'insufficient_scope', scope })];

const sets = new WeakMap<readonly string[], ReadonlySet<string>>();

/** A rule may list hundreds of groups, and a user may be in hundreds. */
function setOf(values: readonly string[]): ReadonlySet<string> {
  const set = sets.get(values) ?? new Set(values);
  sets.set(values, set);
  return set;
}

function needEmailDomain(subject: Subject, domains: readonly string[]): void {
  const email = verifiedEmailOf(subject.claims);
  // One "@" only: readers disagree on the domain of an address that has more.
  const domain = /^[^@]+@([\w.-]+)$/.exec(email ?? '')?.[1]?.toLowerCase();
  if (domain && setOf(domains).has(domain)) return;
  const message = email
    ? 'Your email address is not at an allowed domain.'
    : 'This needs an email address that your identity provider has verified.';
  throw new Refusal('forbidden', message, { headers: challenge(subject) });
}

function need(
  subject: Subject,
  names: readonly string[],
  values: readonly string[],
  message: string,
  read = textsOf,
): void {
  const { claims } = subject;
  if (names.some((name) => read(findClaim(claims, name)).some((text) => setOf(values).has(text)))) return;
  refuseIfWithheld(claims, names);
  const reason = `${names.join(' or ')} holds none of ${values.join(', ')}`;
  throw new Refusal('forbidden', message, { reason, headers: challenge(subject) });
}

/** Throws `forbidden` for the first rule that is not met. */
export function checkRules(subject: Subject, { roles, scopes, claims, emailDomains }: Rules): void {
  if (roles) need(subject, subject.roleClaims, roles, 'This needs a role that you do not have.', rolesIn);
  for (const name in claims) need(subject, [name], claims[name] ?? [], `Your ${name} claim does not allow this.`);
  if (emailDomains) needEmailDomain(subject, emailDomains);
  if (scopes?.some((scope) => !setOf(subject.scopes).has(scope))) {
    const scope = scopes.join(' ');
    throw new Refusal('forbidden', `This needs a token with the scopes: ${scope}.`, {
      headers: challenge(subject, scope),
    });
  }
}
