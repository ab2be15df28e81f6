import { isIP } from 'node:net';
import { isLoopback } from '../../http/is-loopback.js';
import { portOf, withoutBrackets } from '../../http/url-parts.js';
import { readHttpUrl } from '../schema/scalars.js';
import type { Setting } from './setting.js';

export const SECRET_VARIABLE = '${OIDC_CLIENT_SECRET}';

const LOG_LEVELS = new Map(
  Object.entries({
    trace: 'debug',
    debug: 'debug',
    information: undefined,
    warning: 'warn',
    error: 'error',
    critical: 'error',
    none: 'silent',
  }),
);

/** `Gateway.Url` is where Kestrel listens, which says what browsers use only if it names a host. */
export function readAddress(setting: Setting): { publicUrl: string; listen?: string } {
  const [first = '', ...more] = (setting.text() ?? 'http://localhost:5000').split(';').filter(Boolean);
  const url = readHttpUrl(first.replace(/^(https?:\/\/)[+*]/i, '$10.0.0.0'));
  if (!url) return { publicUrl: first };
  if (more.length > 0) setting.warn('holds several addresses; only the first is carried over');
  if (url.protocol === 'https:') setting.warn("Kestrel's certificate is not carried over; set tls.cert and tls.key");
  if (isLoopback(url.hostname)) return { publicUrl: url.origin };
  const port = String(portOf(url));
  if (url.hostname !== '0.0.0.0' && url.hostname !== '[::]') {
    return {
      publicUrl: url.origin,
      listen: isIP(withoutBrackets(url.hostname)) ? `${url.hostname}:${port}` : port,
    };
  }
  setting.warn('names no host; set the variable PUBLIC_URL to the URL that browsers use, or localhost is assumed');
  return { publicUrl: `\${PUBLIC_URL:-${url.protocol}//localhost:${port}}`, listen: port };
}

export function readProvider(section: Setting) {
  const scopes = section.get('Scopes');
  const listed = scopes.isSection ? scopes.entries().map((scope) => scope.text()) : [scopes.text()];
  return {
    // ASP.NET takes the issuer from discovery, and Auth0's ends in a slash.
    issuer: section
      .get('Authority')
      .text()
      ?.replace(/\.auth0\.com$/, '$&/'),
    clientId: section.get('ClientId').text(),
    clientSecret: section.get('ClientSecret').text() ?? SECRET_VARIABLE,
    // ASP.NET always asks for the first two.
    scopes: [...new Set(['openid', 'profile', ...listed].join(' ').match(/\S+/g))].join(' '),
    userinfo: readFlag(section.get('QueryUserInfoEndpoint')),
    logoutUrl: section
      .get('LogoutUrl')
      .text()
      ?.replaceAll('{authority}', '{issuer}')
      .replaceAll('{gatewayUrl}', '{publicUrl}'),
  };
}

export function readFlag(setting: Setting): boolean | undefined {
  const text = setting.text()?.toLowerCase();
  if (text && text !== 'true' && text !== 'false') setting.refuse('must be true or false');
  return text ? text === 'true' : undefined;
}

export function readSession(minutes: Setting) {
  const text = minutes.text();
  if (!text) return undefined;
  if (!/^(0*[1-9]\d{0,8}|\$\{.*\})$/.test(text))
    return void minutes.refuse('must be a whole number of minutes above 0');
  return { idleTimeout: `${text}m`, maxLifetime: Number(text) > 24 * 60 ? `${text}m` : undefined };
}

export function readLog(logging: Setting) {
  logging.settle();
  const levels = logging.get('LogLevel');
  const level = LOG_LEVELS.get(levels.get('Default').text()?.toLowerCase() ?? '');
  return level && { level };
}

/** Rules of ASP.NET itself, in front of every route. */
export function checkHostRules(root: Setting): void {
  const hosts = root.get('AllowedHosts');
  if ((hosts.text() ?? '*') !== '*')
    hosts.warn('is not carried over; to serve only some hosts, set host on each route');
  const kestrel = root.get('Kestrel');
  for (const endpoint of [kestrel.get('EndpointDefaults'), ...kestrel.get('Endpoints').entries()]) {
    const mode = endpoint.get('ClientCertificateMode');
    if (!/^(RequireCertificate|2)$/i.test(mode.text() ?? '')) continue;
    mode.refuse('is an access rule that cannot be carried over; remove it, import, then set tls.clientCa');
  }
  if (kestrel.exists) kestrel.warn('is not carried over; see listen and tls');
}
