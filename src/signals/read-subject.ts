import { asText, isJsonObject, type JsonObject } from '../http/json.js';

/** One way to name sessions. It has a `sub`, an `email` or a `sid`, and every part that it has must match. */
export interface Selector {
  readonly iss?: string;
  readonly sub?: string;
  readonly email?: string;
  readonly sid?: string;
}

type Role = 'user' | 'session';

/** Keycloak's name for the session when an administrator signs a user out of all of them. */
const EVERY_SESSION = 'ALL';

function readSimple(identifier: unknown, role: Role): Selector[] {
  if (!isJsonObject(identifier)) return [];
  const { format } = identifier;
  const [iss, sub, email, id] = [identifier.iss, identifier.sub, identifier.email, identifier.id].map(asText);
  if (format === 'opaque' && id) return [role === 'session' ? { sid: id } : { sub: id }];
  if (format === 'iss_sub' && iss && sub) return [{ iss, sub }];
  return format === 'email' && email ? [{ email }] : [];
}

/** RFC 9493 §3.2.8: each alias names the whole subject, so one in an unknown format takes nothing from the others. */
function readIdentifier(identifier: unknown, role: Role): Selector[] {
  if (!isJsonObject(identifier) || identifier.format !== 'aliases') return readSimple(identifier, role);
  const { identifiers } = identifier;
  return Array.isArray(identifiers) ? identifiers.flatMap((alias) => readSimple(alias, role)) : [];
}

/** A further part, such as a device or a tenant, narrows the subject in a way that no session tells. */
function readComplex({ format: _, user, session, ...further }: JsonObject): Selector[] {
  if (Object.keys(further).length > 0) return [];
  const users = readIdentifier(user, 'user');
  if (session === undefined) return users;
  const sessions = readIdentifier(session, 'session').filter(({ sid }) => sid);
  if (user === undefined) return sessions;
  return sessions.flatMap(({ sid }) => users.map((one) => (sid === EVERY_SESSION ? one : { ...one, sid })));
}

/** A session is meant if any selector matches it. None, if the subject cannot be read. `role` is that of a bare opaque id. */
export function readSubject(subject: unknown, role: Role): Selector[] {
  if (!isJsonObject(subject)) return [];
  // Okta gives a complex subject no format.
  return (subject.format ?? 'complex') === 'complex' ? readComplex(subject) : readIdentifier(subject, role);
}
