import type { Requirement } from '../config/schema/access-schema.js';
import { isJsonObject } from '../http/json.js';
import { Refusal } from '../http/refusal.js';
import { type Challenge, formatChallenge } from '../oauth/challenges.js';
import { ROUTING_HINT, type StepUpRequest } from '../oauth/step-up-request.js';
import { mergeClaimsRequests, readClaimsChallenge } from '../oidc/claims-request.js';
import { type Claims, textsOf } from '../verify/claims.js';

interface Authentication {
  readonly claims: Claims;
  readonly authenticatedAt?: number;
}

/** The way back from the provider takes a moment, so even `maxAge: 0` must allow one. */
const LEAST_MAX_AGE = 5;

/** What a sign-in must ask for to meet all these requirements at once. */
export function stepUpFor(requirements: readonly Requirement[]): StepUpRequest {
  const acrLists = requirements.flatMap(({ acr }) => (acr ? [acr] : []));
  const common = acrLists[0]?.filter((acr) => acrLists.every((list) => list.includes(acr)));
  const ages = requirements.flatMap(({ maxAge }) => maxAge ?? []);
  const acrs = [...new Set(requirements.flatMap((requirement) => requirement.acrs ?? []))];
  const wanted = acrs.length === 1 ? { value: acrs[0] } : { values: acrs };
  return {
    acrValues: common?.length ? common : acrLists[0],
    maxAge: ages.length > 0 ? Math.min(...ages) : undefined,
    claims: acrs.length > 0 ? { id_token: { acrs: { essential: true, ...wanted } } } : undefined,
  };
}

/** Joins a route's standing step-up request with one that was just missed. If no `acr` suits both, the missed one wins. */
export function joinStepUps(standing: StepUpRequest, missed: StepUpRequest = {}): StepUpRequest {
  const { acrValues, maxAge } = stepUpFor(
    [missed, standing].map(({ acrValues: acr, maxAge }) => ({ acr: acr && [...acr], maxAge })),
  );
  return { acrValues, maxAge, claims: mergeClaimsRequests(standing.claims, missed.claims) };
}

/** The part of a step-up request that can be seen in an ID token. */
export function requirementOf({ acrValues, maxAge, claims }: StepUpRequest): Requirement {
  const essential = (name: string): string[] => {
    const request = isJsonObject(claims?.id_token) ? claims.id_token[name] : undefined;
    return isJsonObject(request) && request.essential === true ? textsOf(request.value ?? request.values) : [];
  };
  const acr =
    essential('acr').length > 0 ? essential('acr') : (acrValues ?? []).filter((value) => !ROUTING_HINT.test(value));
  return { acr: acr.length > 0 ? acr : undefined, acrs: essential('acrs'), maxAge };
}

/** Names what the authentication lacks, if anything. */
export function findShortfall(
  { claims, authenticatedAt }: Authentication,
  { acr, acrs, maxAge }: Requirement,
  now = Date.now(),
) {
  if (acr && !textsOf(claims.acr).some((value) => acr.includes(value))) return `a sign-in with acr ${acr.join(' or ')}`;
  if (acrs?.some((value) => !textsOf(claims.acrs).includes(value)))
    return `the authentication context ${acrs.join(' and ')}`;
  const isRecent = maxAge === undefined || now - (authenticatedAt ?? 0) <= (maxAge || LEAST_MAX_AGE) * 1000;
  return isRecent ? undefined : `a sign-in within the last ${maxAge} s (auth_time)`;
}

export const stepUpRequired = (shortfall: string, stepUp: StepUpRequest): Refusal =>
  new Refusal('step_up_required', `This needs ${shortfall}.`, { demand: stepUp });

/** RFC 9470, and Entra ID's own form. Its `authorization_uri` is ignored: an API does not choose where users sign in. */
export function stepUpIn(challenges: readonly Challenge[]): StepUpRequest | undefined {
  for (const { parameters } of challenges) {
    const error = parameters.get('error');
    const claims = error === 'insufficient_claims' ? readClaimsChallenge(parameters.get('claims')) : undefined;
    if (claims) return { claims };
    if (error !== 'insufficient_user_authentication') continue;
    const maxAge = parameters.get('max_age') ?? '';
    return {
      acrValues: parameters.get('acr_values')?.match(/\S+/g) ?? undefined,
      maxAge: /^\d{1,9}$/.test(maxAge) ? Number(maxAge) : undefined,
    };
  }
  return undefined;
}

/** The same step-up request for a bearer caller, who must get a better token by itself. */
export function challengeFor({ acrValues, maxAge, claims }: StepUpRequest): string {
  const forAccessToken = claims && { access_token: claims.access_token ?? claims.id_token };
  return formatChallenge(
    'Bearer',
    forAccessToken
      ? { error: 'insufficient_claims', claims: Buffer.from(JSON.stringify(forAccessToken)).toString('base64') }
      : { error: 'insufficient_user_authentication', acr_values: acrValues?.join(' '), max_age: maxAge?.toString() },
  );
}

/** The step-up request as parameters of `/bff/login`. */
export function queryFor({ acrValues, maxAge, claims }: StepUpRequest): Record<string, string> {
  return {
    ...(acrValues && { acr_values: acrValues.join(' ') }),
    ...(maxAge !== undefined && { max_age: String(maxAge) }),
    ...(claims && { claims: JSON.stringify(claims) }),
  };
}
