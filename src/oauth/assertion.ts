// The gateway's signed statement about a caller, as the gateway writes it and coatcheck/service reads it.

export const ASSERTION_HEADER = 'X-Coatcheck-Assertion';

/** The `typ` header. It keeps an assertion from passing for an access token, and the other way round. */
export const ASSERTION_TYPE = 'coatcheck-assertion+jwt';

/** Set by the gateway, so they cannot be chosen from the caller's claims. `idp` is the provider's name in the config. */
export const ASSERTION_OWN_CLAIMS = ['iss', 'aud', 'sub', 'idp', 'iat', 'nbf', 'exp'];
