import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { Provider } from 'oidc-provider';
import { Html, html } from '../../../pages/html.js';

export type Context = Pick<ReturnType<Provider['createContext']>, 'req' | 'get' | 'set' | 'status' | 'type' | 'body'>;

export interface Page {
  title: string;
  content: Html;
  /** Submits the page's form without waiting for a click. */
  autoSubmit?: boolean;
}

const STYLE = readFileSync(new URL('style.css', import.meta.url), 'utf8');
const SUBMIT = 'document.forms[0].submit()';
const source = (text: string) => `'sha256-${hash('sha256', text, 'base64')}'`;
const POLICY = `default-src 'none'; style-src ${source(STYLE)}; script-src ${source(SUBMIT)}; img-src data:; base-uri 'none'; frame-ancestors 'none'`;

export function sendPage(ctx: Context, { title, content, autoSubmit }: Page, status = 200): void {
  ctx.status = status;
  ctx.type = 'html';
  ctx.set({ 'cache-control': 'no-store', 'content-security-policy': POLICY });
  ctx.body = html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title} · Coatcheck development provider</title>
<link rel="icon" href="data:,">
<style>${new Html(STYLE)}</style>
<header><strong>Coatcheck</strong> development provider</header>
<main>
<h1>${title}</h1>
${content}
</main>
<footer>This is a development tool. Do not use it in production, and do not give it a real password.</footer>
${autoSubmit && html`<script>${new Html(SUBMIT)}</script>`}
</html>`.text;
}
