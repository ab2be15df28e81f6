import { stringify } from 'yaml';
import { namesServer } from './resolve/resolve-route.js';
import type { PRESET_NAMES } from './schema/provider-schema.js';

type StarterPreset = (typeof PRESET_NAMES)[number] | 'generic';

export interface Starter {
  readonly preset: StarterPreset;
  readonly publicUrl: string;
  readonly issuer: string;
  readonly clientId: string;
  readonly app: string;
  /** PATH=URL */
  readonly api: string;
}

/** For each provider: what its issuer looks like, and the setting that new users most often lack. */
export const STARTERS: Readonly<Record<StarterPreset, { issuer: string; hint: readonly string[] }>> = {
  generic: {
    issuer: 'https://id.example.com',
    hint: ["To ask for your API's scope too:", 'scopes: openid profile email offline_access orders.read'],
  },
  keycloak: {
    issuer: 'https://id.example.com/realms/REALM',
    hint: ['If the gateway reaches Keycloak at another address:', 'backchannelUrl: http://keycloak:8080/realms/REALM'],
  },
  entra: {
    issuer: 'https://login.microsoftonline.com/TENANT_ID/v2.0',
    hint: [
      "Without your API's scope, the access token is for Microsoft Graph:",
      'scopes: openid profile email offline_access api://API_CLIENT_ID/access_as_user',
    ],
  },
  auth0: {
    issuer: 'https://TENANT.auth0.com/',
    hint: [
      'Without an audience, no API can use the access token:',
      "authorizeParams: { audience: 'https://api.example.com' }",
    ],
  },
  duende: {
    issuer: 'https://id.example.com',
    hint: ["To ask for your API's scope too:", 'scopes: openid profile email offline_access api'],
  },
  openiddict: {
    issuer: 'https://id.example.com/',
    hint: ["To ask for your API's scope too:", 'scopes: openid profile email offline_access api'],
  },
  okta: {
    issuer: 'https://ORG.okta.com/oauth2/default',
    hint: [
      'To get groups as roles, if the server has that scope:',
      'scopes: openid profile email offline_access groups',
    ],
  },
  google: {
    issuer: 'https://accounts.google.com',
    hint: ['Any Google account can sign in, unless you name your domain:', 'require: { claims: { hd: example.com } }'],
  },
  cognito: {
    issuer: 'https://cognito-idp.REGION.amazonaws.com/USER_POOL_ID',
    hint: ["To ask for your resource server's scope too:", 'scopes: openid profile email orders/read'],
  },
  zitadel: {
    issuer: 'https://INSTANCE.zitadel.cloud',
    hint: ['Roles come once the project asserts them on authentication. To demand one:', 'require: { roles: staff }'],
  },
  github: {
    issuer: 'https://github.com',
    hint: ['Any GitHub account can sign in, unless you name your organization:', 'require: { roles: my-org }'],
  },
};

const quote = (text: string): string => stringify(text, { lineWidth: 0, blockQuote: false }).trimEnd();

const PRESERVE_HOST = `
    # Many apps refuse a form or a WebSocket whose Origin is not their Host. Remove it if the server needs its own name.
    preserveHost: true`;

/** The text of a first config file. */
export function writeStarterConfig({ preset, publicUrl, issuer, clientId, app, api }: Starter): string {
  const [apiPath = '', ...apiUrl] = api.split('=');
  return `# The URL that browsers use. Off loopback it must be https.
publicUrl: ${quote(publicUrl)}

providers:
  main:${preset === 'generic' ? '' : `\n    preset: ${preset}`}
    issuer: ${quote(issuer)}
    clientId: ${quote(clientId)}
    # From the environment; \${file:PATH} reads a file instead.
    clientSecret: \${OIDC_CLIENT_SECRET}
${STARTERS[preset].hint.map((line) => `    # ${line}`).join('\n')}

routes:
  # Needs a session, and gets the user's access token. The URL takes the place of the path.
  - path: ${quote(apiPath)}
    api: ${quote(apiUrl.join('='))}
  # A build folder, or the URL of a server. Open to all, unless you add "auth: session".
  - path: /
    app: ${quote(app)}${namesServer(app) ? PRESERVE_HOST : ''}
`;
}
