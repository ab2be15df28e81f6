import { createPrivateKey, createSecretKey, type KeyObject } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { TLSSocket } from 'node:tls';
import type { AccessRules } from '../config/resolve/resolve-access.js';
import type { Exchange } from '../http/exchange.js';
import { networkOf, type RateLimit } from '../http/rate-limit.js';
import { withoutEndSlash } from '../http/url-parts.js';
import { introspect } from '../oidc/introspect.js';
import type { Provider } from '../oidc/provider.js';
import type { Store } from '../stores/store.js';
import { BearerVerifier, refuseBearer } from '../verify/bearer-verifier.js';
import type { Presentation } from '../verify/check-binding.js';
import type { Claims } from '../verify/claims.js';
import { InvalidToken, OtherIssuer } from '../verify/invalid-token.js';
import { type Caller, callerOfToken } from './caller.js';

type Settings = NonNullable<AccessRules['bearer']>;

export interface BearerParts {
  readonly store: Store;
  readonly shared: { readonly rateLimit: RateLimit };
  readonly providers: ReadonlyMap<string, Provider>;
}

function readDecryptionKey({ decryptionKey, decryptionSecret }: Settings): KeyObject | undefined {
  if (decryptionSecret) return createSecretKey(Buffer.from(decryptionSecret, 'base64'));
  try {
    return decryptionKey ? createPrivateKey(readFileSync(decryptionKey)) : undefined;
  } catch {
    throw new Error(`bearer.decryptionKey: ${decryptionKey} is not an unencrypted private key in PEM`);
  }
}

async function isIssuer(provider: Provider, claims: Claims, issuer: string | undefined): Promise<boolean> {
  // Only discovery tells how a provider spells its own name.
  if (!issuer && !provider.known && !provider.isIssuer(claims)) await provider.metadata();
  return provider.isIssuer(claims, issuer);
}

/** Judges the bearer tokens of one route. */
export class BearerGate {
  private readonly verifiers: readonly { readonly provider: Provider; readonly verifier: BearerVerifier }[];

  constructor(
    private readonly settings: Settings,
    providers: readonly Provider[],
    private readonly parts: BearerParts,
  ) {
    const { issuer, validate } = settings;
    // A provider may not sign under the name of another.
    const isOwner = ({ config }: Provider): boolean => withoutEndSlash(config.issuer) === withoutEndSlash(issuer ?? '');
    const hasOwner = issuer !== undefined && [...parts.providers.values()].some(isOwner);
    this.verifiers = (hasOwner ? providers.filter(isOwner) : providers).map((provider) => ({
      provider,
      verifier: new BearerVerifier({
        ...settings,
        audienceClaim: provider.config.audienceClaim,
        clientIds: [...parts.providers.values()].map(({ config }) => config.clientId),
        isIssuer: (claims) => isIssuer(provider, claims, issuer),
        admitsTenant: (claims) => provider.admitsTenant(claims),
        keys: provider.keys,
        decryptionKey: readDecryptionKey(settings),
        introspect: validate === 'introspection' ? (token) => introspect(provider, token, settings) : undefined,
        firstUse: (id, expiresAt) => parts.store.create(`p:${id}`, { value: Buffer.of(1), expiresAt }),
      }),
    }));
  }

  async identify(exchange: Exchange, { scheme, token }: Pick<Presentation, 'scheme' | 'token'>): Promise<Caller> {
    const { rateLimit } = this.parts.shared;
    // A proof names the host as the caller knows it, with its port. Only a host of the config is taken for ours.
    const { publicUrl, askedHost, hostRole } = exchange;
    const shown: Presentation = {
      scheme,
      token,
      method: exchange.method,
      url: `${hostRole === 'main' ? publicUrl.origin : `${publicUrl.scheme}://${askedHost}`}${exchange.path}`,
      proof: exchange.header('dpop'),
      certificate: () => (exchange.request.socket as Partial<TLSSocket>).getPeerCertificate?.()?.raw,
    };
    // A provider that has never answered comes last, so that the others' callers do not wait for it.
    const inTurn = this.verifiers.toSorted((a, b) => Number(!a.provider.known) - Number(!b.provider.known));
    for (const { provider, verifier } of inTurn) {
      // Each made-up token costs a call to the provider. It is counted beforehand, or a burst would get through.
      const mustAsk = this.settings.validate === 'introspection' && !verifier.remembers(token);
      const payer = mustAsk && `introspection ${networkOf(exchange.peer.client)}`;
      if (payer) rateLimit.take(payer);
      try {
        const claims = await verifier.verify(shown);
        if (payer) rateLimit.count(payer, -1);
        return callerOfToken(provider, shown, claims);
      } catch (error) {
        if (!(error instanceof InvalidToken)) throw error;
        if (!(error instanceof OtherIssuer)) throw refuseBearer(error, scheme);
      }
    }
    throw refuseBearer(new OtherIssuer(), scheme);
  }
}
