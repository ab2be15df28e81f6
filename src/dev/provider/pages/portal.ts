import type { ClientMetadata, Provider } from 'oidc-provider';
import { html } from '../../../pages/html.js';
import type { Accounts } from '../accounts.js';
import { sendPage } from './layout.js';

/** The page at `/`: a link into each app (OpenID Connect Core §4, sign-in from a third party). */
export function servePortal(oidc: Provider, clients: ClientMetadata[], accounts: Accounts): void {
  const links = clients.flatMap(({ client_uri: home, client_name, client_id }) => {
    if (!home) return [];
    const href = new URL(`signin-idp?${new URLSearchParams({ iss: oidc.issuer, target_link_uri: home })}`, home).href;
    return html`<a class="choice" href="${href}"><span>${client_name ?? client_id} <small>${home}</small></span></a>`;
  });

  oidc.use(async (ctx, next) => {
    if (ctx.path !== '/') return next();
    const { accountId } = await oidc.Session.get(ctx);
    const status =
      accountId && accounts.claimsOf(accountId)
        ? html`Signed in as ${accountId}. <a href="${oidc.pathFor('end_session')}">Sign out</a>`
        : 'Open an app to sign in to it.';
    sendPage(ctx, { title: 'Your apps', content: html`<p>${status}</p>${links}` });
  });
}
