import type { ErrorOut, KoaContextWithOIDC } from 'oidc-provider';
import { Html, html } from '../../../pages/html.js';
import { errors } from '../library.js';
import { type Context, sendPage } from './layout.js';

const portalLink = html`<p><a href="/">Go to the list of apps</a></p>`;

export function showError(ctx: Context, { error, error_description }: ErrorOut, cause: Error): void {
  const page =
    cause instanceof errors.SessionNotFound
      ? {
          title: 'This sign-in is over',
          content: html`<p>It was finished or it expired. Start again from the app.</p>`,
        }
      : {
          title: 'The request was refused',
          content: html`<p role="alert"><code>${error}</code>: ${error_description}</p>`,
        };
  sendPage(ctx, { ...page, content: html`${page.content}${portalLink}` }, ctx.status);
}

/** `form` is oidc-provider's own, with its CSRF token. */
export function showSignOut(ctx: KoaContextWithOIDC, form: string): void {
  const username = ctx.oidc.session?.accountId;
  sendPage(ctx, {
    title: 'Sign out',
    content: html`<p>You are signed in as ${username}. This signs you out of every app.</p>
${new Html(form)}
<input type="hidden" name="logout" value="yes" form="op.logoutForm">
<div class="actions"><button class="primary" form="op.logoutForm" autofocus>Sign out</button></div>
${portalLink}`,
    // RP-Initiated Logout §2: ask, unless a valid ID token names the user who is signed in.
    autoSubmit: ctx.oidc.entities.IdTokenHint?.payload.sub === username,
  });
}

export function showSignedOut(ctx: Context): void {
  sendPage(ctx, { title: 'You are signed out', content: portalLink });
}
