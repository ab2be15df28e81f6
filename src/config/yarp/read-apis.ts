import type { TokenInput } from '../schema/access-schema.js';
import { toPrefix } from './prefixes.js';
import type { Setting } from './setting.js';

export interface Api {
  readonly prefix: string;
  /** Absent for the user's own token. */
  readonly token?: TokenInput;
  readonly setting: Setting;
}

function readToken(api: Setting, strategy: string): TokenInput | undefined {
  const audience = api.get('ApiAudience').text();
  const scopes = api.get('ApiScopes').text();
  if (!audience && !scopes) return undefined;
  if (strategy === 'default') return { type: 'exchange', audience, scopes };
  if (strategy !== 'azuread') {
    return void api.warn("gets the user's own token: ApiAudience and ApiScopes need a TokenExchangeStrategy");
  }
  if (!scopes) return void api.get('ApiScopes').refuse('is required with the strategy AzureAd; add it');
  if (audience) api.get('ApiAudience').warn('is not carried over; the strategy AzureAd uses only ApiScopes');
  return { type: 'on-behalf-of', scopes };
}

/** The paths whose calls get a token, in the order in which the YARP gateway tries them. */
export function readApis(list: Setting, strategySetting: Setting): Api[] {
  const strategy = strategySetting.text()?.toLowerCase() ?? 'none';
  if (!['none', 'default', 'azuread'].includes(strategy)) strategySetting.refuse('must be none, default or AzureAd');
  return list.entries().flatMap((setting) => {
    const path = setting.get('ApiPath').text() ?? '';
    // It is compared, as it stands, with the start of the request's path in lower case.
    if (/^\/[^\sA-Z*{}]*$/.test(path) && !path.includes('//')) {
      return [{ prefix: toPrefix(path), token: readToken(setting, strategy), setting }];
    }
    setting.warn('gives no route a token: ApiPath must be a plain path in lower case that starts with "/"');
    return [];
  });
}
