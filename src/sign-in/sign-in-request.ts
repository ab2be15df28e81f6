import { queryFor } from '../access/step-up.js';
import type { CheckedUrl, PublicUrl } from '../http/public-url.js';
import type { StepUpRequest } from '../oauth/step-up-request.js';
import type { Provider } from '../oidc/provider.js';
import type { SignIn } from '../sessions/sign-ins.js';
import type { Site } from '../sites/site.js';

export interface SignInRequest {
  /** With more than one, the user chooses. */
  readonly providers: readonly Provider[];
  readonly returnUrl: CheckedUrl;
  readonly stepUp: StepUpRequest;
  readonly hints: Readonly<Record<string, string | undefined>>;
  readonly silent?: SignIn['silent'];
  /** A session that the browser has by now will do. A new one would cut the streams of every other tab. */
  readonly reuse?: boolean;
  /** We have already sent this request to the public origin once. */
  readonly moved?: boolean;
}

/** The value of `?provider=` for these providers. It is left out when they are all. */
export const providerParameter = ({ providers }: SignInRequest, site: Pick<Site, 'providers'>): string | undefined =>
  providers.length < site.providers.size ? providers.map(({ name }) => name).join(',') : undefined;

/** The URL that makes this request at that host. */
export function loginUrlFor(publicUrl: PublicUrl, site: Pick<Site, 'providers'>, request: SignInRequest): CheckedUrl {
  return publicUrl.url(request.silent === 'frame' ? '/bff/silent-login' : '/bff/login', {
    provider: providerParameter(request, site),
    ...request.hints,
    ...queryFor(request.stepUp),
    returnUrl: request.returnUrl,
    reuse: request.reuse ? '1' : undefined,
    moved: request.moved ? '1' : undefined,
  });
}
