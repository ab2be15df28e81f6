import type { SiteConfig } from '../../config/resolve/resolve-site.js';
import { asText } from '../../http/json.js';
import type { PublicUrl } from '../../http/public-url.js';
import { reasonOf } from '../../http/refusal.js';
import { withoutEndSlash } from '../../http/url-parts.js';
import { discoveryUrlOf, type Metadata } from '../../oidc/discover.js';
import type { Provider } from '../../oidc/provider.js';
import type { Reply } from '../../oidc/transport.js';
import { CLOCK_TOLERANCE_SECONDS } from '../../verify/claims.js';
import { adviseOnConnection } from './advise-on-connection.js';
import { expectRefreshToken } from './expect-refresh-token.js';
import { type Finding, failed, ok, unknown, warning } from './finding.js';
import { tryClient } from './try-client.js';
import { tryRedirectUri } from './try-redirect-uri.js';
import { warnOfSlowSignIns } from './warn-of-slow-sign-ins.js';

/** Seconds. Beyond the second figure, tokens that are in order start to be refused. */
const DRIFT = { noticed: 10, harmful: CLOCK_TOLERANCE_SECONDS };

function explainDiscovery({ config, name }: Provider, error: unknown, reply: Reply | undefined): Finding {
  const key = `providers.${name}`;
  const reason = reasonOf(error);
  const named = asText(reply?.json?.issuer);
  if (named && reason.includes('calls itself')) {
    const how =
      URL.parse(named)?.origin === new URL(config.issuer).origin
        ? `If discovery does not lie under that path, set ${key}.discoveryUrl to ${discoveryUrlOf(config)}`
        : 'If the gateway cannot reach it under that name, put the present address in backchannelUrl.';
    return failed(
      `The provider calls itself ${named}, but issuer is ${config.issuer}.`,
      `Set ${key}.issuer to ${named}. ${how}`,
    );
  }
  const address = `${key}.${config.backchannelUrl ? 'backchannelUrl' : config.discoveryUrl ? 'discoveryUrl' : 'issuer'}`;
  const wrongPlace = config.discoveryUrl
    ? `${key}.discoveryUrl must be the whole URL of the document.`
    : `${address} must be the URL that /.well-known/openid-configuration is appended to, with any realm or tenant in it. If the document lies elsewhere, set ${key}.discoveryUrl.`;
  const cure = reply ? wrongPlace : adviseOnConnection(reason, { address, ca: `${key}.ca` });
  return failed(`Discovery failed: ${reason}`, named ? 'Fix that at the provider.' : (cure ?? `Check ${address}.`));
}

function compareIssuer({ config, name }: Provider, { issuer }: Metadata): Finding {
  if (issuer === config.issuer || withoutEndSlash(issuer) !== withoutEndSlash(config.issuer)) {
    return ok(`Discovery works, and names the issuer ${issuer}.`);
  }
  return warning(
    `The provider calls itself ${issuer}, which differs from issuer by a final slash. The gateway forgives that; your APIs may not.`,
    `Set providers.${name}.issuer to ${issuer}`,
  );
}

/** The `Date` header is in whole seconds, and was written at some time during the call. */
function compareClocks({ headers }: Reply, askedAt: number, answeredAt: number): Finding {
  const theirs = Date.parse(String(headers.date));
  if (!theirs) return unknown("The clocks were not compared: the provider's reply has no Date.");
  // A cache may pass the Date on as it was, and say how old its copy is.
  const age = (Number(headers.age) || 0) * 1000;
  const [ahead, behind] = [theirs - answeredAt, askedAt - theirs - age - 1000];
  const seconds = Math.round(Math.max(ahead, behind) / 1000);
  if (seconds <= DRIFT.noticed) return ok('The clocks agree.');
  return (seconds > DRIFT.harmful ? failed : warning)(
    `The provider's clock is about ${seconds} s ${ahead > 0 ? 'ahead of' : 'behind'} this machine's. Beyond ${DRIFT.harmful} s, good tokens may be refused.`,
    'Synchronize both clocks with NTP.',
  );
}

async function tryKeys({ transport }: Provider, { jwks_uri: url = '' }: Metadata): Promise<Finding> {
  try {
    const { keys } = await transport.getJson(url);
    if (Array.isArray(keys) && keys.length > 0) return ok('Its signing keys can be fetched.');
    return failed(
      `${url} holds no keys.`,
      'Have the provider sign ID tokens with a key pair, such as RS256. HS256 is refused.',
    );
  } catch (error) {
    return failed(`Its signing keys cannot be fetched: ${reasonOf(error)}`, 'The gateway must reach that URL too.');
  }
}

function listUntried({ name }: Provider, { routes }: SiteConfig): Finding {
  const hasOwnTokens = routes.some(
    ({ access, token }) => access.providers.includes(name) && /client|exchange|behalf/.test(token.type),
  );
  const more = hasOwnTokens ? ", and whether it grants the routes' own tokens" : '';
  return unknown(`Not tried: whether the provider knows the logout URLs${more}.`);
}

function tryRegistration(provider: Provider, metadata: Metadata, redirectUri: string): Promise<Finding>[] {
  const ofClient = tryClient(provider, metadata, redirectUri);
  return [ofClient, tryRedirectUri(provider, redirectUri, ofClient)];
}

/** There is no discovery to try, and only a user's token would get an answer from userinfo. */
async function tryOauth2(provider: Provider, redirectUri: string): Promise<Finding[]> {
  const metadata = await provider.metadata();
  return [
    ...(await Promise.all(tryRegistration(provider, metadata, redirectUri))),
    expectRefreshToken(provider, metadata),
    unknown(`Not tried: whether ${metadata.userinfo_endpoint} names the user.`, 'Sign in once to see.'),
  ];
}

export async function tryProvider(provider: Provider, publicUrl: PublicUrl, config: SiteConfig): Promise<Finding[]> {
  const redirectUri = publicUrl.url(provider.config.callbackPath);
  if (provider.config.protocol === 'oauth2') return tryOauth2(provider, redirectUri);
  const askedAt = Date.now();
  let reply: Reply | undefined;
  let clocks: Finding;
  let metadata: Metadata;
  try {
    reply = await provider.transport.get(discoveryUrlOf(provider.config));
    clocks = compareClocks(reply, askedAt, Date.now());
    metadata = await provider.metadata();
  } catch (error) {
    const untried = 'Without discovery, the client, the redirect URI, refresh tokens and the clocks were not tried.';
    return [explainDiscovery(provider, error, reply), unknown(untried)];
  }
  const tries = await Promise.all([tryKeys(provider, metadata), ...tryRegistration(provider, metadata, redirectUri)]);
  return [
    compareIssuer(provider, metadata),
    clocks,
    ...tries,
    expectRefreshToken(provider, metadata),
    ...warnOfSlowSignIns(provider),
    listUntried(provider, config),
  ];
}
