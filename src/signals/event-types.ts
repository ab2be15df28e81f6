import type { JsonObject } from '../http/json.js';

const BASE = 'https://schemas.openid.net/secevent/';

export const SESSION_REVOKED = `${BASE}caep/event-type/session-revoked`;
export const VERIFICATION = `${BASE}ssf/event-type/verification`;
const CREDENTIAL_CHANGE = `${BASE}caep/event-type/credential-change`;

export type Action = 'end' | 'refresh';

const ACTIONS = new Map<string, Action>([
  [SESSION_REVOKED, 'end'],
  [CREDENTIAL_CHANGE, 'end'],
  [`${BASE}caep/event-type/token-claims-change`, 'refresh'],
  [`${BASE}risc/event-type/account-disabled`, 'end'],
  [`${BASE}risc/event-type/account-purged`, 'end'],
  [`${BASE}risc/event-type/credential-compromise`, 'end'],
]);

export const WANTED_EVENTS = [...ACTIONS.keys()];

/** A further credential takes nothing from the one that a session began with. */
export const actionOf = (type: string, details: JsonObject): Action | undefined =>
  type === CREDENTIAL_CHANGE && details.change_type === 'create' ? undefined : ACTIONS.get(type);
