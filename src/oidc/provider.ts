import type { JSONWebKeySet } from 'jose';
import type { ProviderConfig } from '../config/resolve/resolve-provider.js';
import { isJsonObject } from '../http/json.js';
import { reasonOf } from '../http/refusal.js';
import { withoutEndSlash } from '../http/url-parts.js';
import { FAILED_DISCOVERY_STANDS_FOR, REDISCOVER_AFTER } from '../oauth/provider-calls.js';
import type { Telemetry } from '../telemetry/telemetry.js';
import type { Claims } from '../verify/claims.js';
import { KeySet } from '../verify/key-set.js';
import type { AuthForm } from './client-auth.js';
import { type CredentialFiles, readCredentialFiles } from './credential-files.js';
import { discover, type Metadata, TENANT } from './discover.js';
import { providerUnavailable } from './provider-errors.js';
import { Transport } from './transport.js';

const RETRY_AFTER = 5000;

/** One configured provider, and what it has told us about itself. */
export class Provider {
  readonly name: string;
  readonly files: CredentialFiles;
  readonly transport: Transport;
  readonly keys = new KeySet(() => this.fetchKeys());
  /** Which client at which issuer. Tokens that were issued to one must never be sent to another. */
  readonly registration: string;
  /** By endpoint, the form of client authentication that worked after the usual one was refused. */
  readonly authForms = new Map<string, AuthForm>();
  /** The last good discovery document; it outlasts an outage. */
  known?: Metadata;
  /** The origins that sign-in and logout send a browser to. */
  browserOrigins: readonly string[];
  private readonly tenants?: ReadonlySet<string>;
  private discovering?: Promise<Metadata>;
  private timer?: NodeJS.Timeout;
  private closed = false;

  constructor(
    readonly config: ProviderConfig,
    readonly allowInsecureHttp: boolean,
    readonly telemetry: Telemetry,
  ) {
    this.name = config.name;
    this.tenants = config.tenants && new Set(config.tenants.map((tenant) => tenant.toLowerCase()));
    this.files = readCredentialFiles(config);
    this.transport = new Transport(config, this.files);
    this.registration = `${withoutEndSlash(config.issuer)} ${config.clientId}`;
    this.browserOrigins = this.findBrowserOrigins();
  }

  /** The provider's own spelling of its name, once that is known. */
  get issuer(): string {
    return this.known?.issuer ?? this.config.issuer;
  }

  /** Whether a token with these claims names this provider, and a tenant that is allowed. */
  isIssuer(claims: Claims, issuer = this.issuer): boolean {
    return (
      this.admitsTenant(claims) &&
      claims.iss === (this.config.tenants ? issuer.replace(TENANT, String(claims.tid)) : issuer)
    );
  }

  admitsTenant({ tid }: Claims): boolean {
    return !this.tenants || (typeof tid === 'string' && this.tenants.has(tid.toLowerCase()));
  }

  /** Whether an `iss` parameter names this provider. */
  isNamed(iss: string): boolean {
    return (
      iss === this.issuer ||
      iss === this.config.callbackIssuer ||
      (this.config.tenants ?? []).some((tid) => this.isIssuer({ iss, tid: tid.toLowerCase() }))
    );
  }

  scopes(metadata: Metadata): readonly string[] {
    const offline = metadata.scopes_supported?.includes('offline_access') ? ['offline_access'] : [];
    return this.config.scopes ?? ['openid', 'profile', 'email', ...offline];
  }

  async metadata(): Promise<Metadata> {
    return this.known ?? this.discover();
  }

  /** Discovers in the background, so that the gateway starts while the provider is down. */
  keepCurrent(failedBefore = false): void {
    const again = (delay: number, failed: boolean): void => {
      if (!this.closed) this.timer = setTimeout(() => this.keepCurrent(failed), delay).unref();
    };
    const { log } = this.telemetry;
    this.discover().then(
      () => {
        if (failedBefore) log.info({ provider: this.name }, 'the provider answers again');
        again(REDISCOVER_AFTER, false);
      },
      (error) => {
        const fields = { provider: this.name, reason: reasonOf(error) };
        if (!failedBefore && !this.closed) log.warn(fields, 'discovery failed and will be retried');
        again(RETRY_AFTER, true);
      },
    );
  }

  /** After a reload an unchanged provider is kept, so that its keys outlast an outage. */
  isSameAs(other: Provider): boolean {
    const identity = (one: Provider): string => JSON.stringify([one.config, one.files, one.allowInsecureHttp]);
    return identity(this) === identity(other);
  }

  /** Calls in flight go on: one may be a refresh, whose reply must not be lost. */
  retire(): void {
    this.closed = true;
    clearTimeout(this.timer);
  }

  private discover(): Promise<Metadata> {
    this.discovering ??= discover(this.config, this.transport, this.allowInsecureHttp).then(
      (metadata) => {
        this.discovering = undefined;
        this.known = metadata;
        this.browserOrigins = this.findBrowserOrigins();
        return metadata;
      },
      (error) => {
        setTimeout(() => {
          this.discovering = undefined;
        }, FAILED_DISCOVERY_STANDS_FOR).unref();
        throw error;
      },
    );
    return this.discovering;
  }

  private findBrowserOrigins(): string[] {
    const urls = [
      this.config.issuer,
      this.config.logoutUrl,
      this.known?.authorization_endpoint,
      this.known?.end_session_endpoint,
    ];
    const origins = urls.map((url) => URL.parse(url ?? '')?.origin ?? '');
    return [...new Set(origins.filter((origin) => /^https?:\/\/[\w.:[\]-]+$/.test(origin)))];
  }

  private async fetchKeys(): Promise<JSONWebKeySet> {
    const url = (await this.metadata()).jwks_uri;
    if (!url) return { keys: [] };
    const { keys } = await this.transport.getJson(url);
    if (!Array.isArray(keys)) throw providerUnavailable(`${url}: holds no keys`);
    return { keys: keys.filter(isJsonObject) };
  }
}
