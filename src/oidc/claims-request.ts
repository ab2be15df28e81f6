import type { ProviderConfig } from '../config/resolve/resolve-provider.js';
import { isJsonObject, type JsonObject, parseJsonObject } from '../http/json.js';
import type { StepUpRequest } from '../oauth/step-up-request.js';

/** Merges `claims` parameters (OIDC Core §5.5); a later request for the same claim wins. */
export function mergeClaimsRequests(...requests: (Readonly<JsonObject> | undefined)[]): JsonObject | undefined {
  const merged = new Map<string, JsonObject>();
  for (const [target, wanted] of requests.flatMap((request) => Object.entries(request ?? {}))) {
    if (isJsonObject(wanted)) merged.set(target, { ...merged.get(target), ...wanted });
  }
  return merged.size > 0 ? Object.fromEntries(merged) : undefined;
}

/** The `claims` parameter: these requests, and the client's capabilities. */
export function claimsParameter(
  { clientCapabilities: values }: ProviderConfig,
  ...requests: (Readonly<JsonObject> | undefined)[]
): string | undefined {
  const claims = mergeClaimsRequests(
    ...requests,
    values?.length ? { access_token: { xms_cc: { values } } } : undefined,
  );
  return claims && JSON.stringify(claims);
}

/** Entra ID takes `claims` at the token endpoint too, where they apply to the one access token that is asked for. */
export const claimsForToken = (config: ProviderConfig, stepUp?: StepUpRequest): string | undefined =>
  claimsParameter(config, { access_token: stepUp?.claims?.access_token });

/** Entra ID sends a claims challenge as JSON from the token endpoint, and as base64 from an API. */
export function readClaimsChallenge(text: unknown): JsonObject | undefined {
  if (typeof text !== 'string') return undefined;
  return parseJsonObject(text) ?? parseJsonObject(Buffer.from(text, 'base64').toString());
}
