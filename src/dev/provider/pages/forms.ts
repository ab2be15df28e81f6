import { html } from '../../../pages/html.js';
import { MIN_PASSWORD_LENGTH } from '../accounts.js';
import type { User } from '../options.js';
import type { Page } from './layout.js';

const alert = (problem: string | undefined) => problem && html`<p role="alert">${problem}</p>`;

// The main button comes first, so that Enter presses it.
const actions = (label: string) => html`<div class="actions">
  <button class="primary">${label}</button>
  <button name="cancel" value="yes" formnovalidate>Cancel</button>
</div>`;

const usernameField = (value: string) => html`<label for="username">Username</label>
<input id="username" name="username" value="${value}" autocomplete="username" autocapitalize="none" required autofocus>`;

const sampleButton = (user: User) => html`<button class="choice" name="sample" value="${user.username}">
  <span>${user.name ?? user.username} <small>${user.email ?? 'no email'}</small></span>
  <span>${user.roles?.map((role) => html`<b class="role">${role}</b> `)}</span>
</button>`;

export function signInPage(view: {
  uid: string;
  appName: string;
  samples: User[];
  username: string;
  problem?: string;
}): Page {
  const samples = html`<h2>Or pick a sample user</h2><form method="post">${view.samples.map(sampleButton)}</form>`;
  return {
    title: 'Sign in',
    content: html`<p>to continue to ${view.appName}</p>
${alert(view.problem)}
<form method="post">
  ${usernameField(view.username)}
  <label for="password">Password</label>
  <input id="password" name="password" type="password" autocomplete="current-password" required>
  ${actions('Sign in')}
</form>
${view.samples.length > 0 && samples}
<p><a href="/interaction/${view.uid}/sign-up">Create an account</a></p>`,
  };
}

export function signUpPage({ uid, user, problem }: { uid: string; user: User; problem?: string }): Page {
  return {
    title: 'Create an account',
    content: html`<p>It exists only on this computer.</p>
${alert(problem)}
<form method="post">
  ${usernameField(user.username)}
  <label for="password">Password <small>At least ${String(MIN_PASSWORD_LENGTH)} characters</small></label>
  <input id="password" name="password" type="password" autocomplete="new-password" minlength="${String(MIN_PASSWORD_LENGTH)}" required>
  <label for="name">Name (optional)</label>
  <input id="name" name="name" value="${user.name}" autocomplete="name">
  <label for="email">Email (optional)</label>
  <input id="email" name="email" type="email" value="${user.email}" autocomplete="email">
  ${actions('Create account')}
</form>
<p><a href="/interaction/${uid}">I have an account</a></p>`,
  };
}

export function secondFactorPage(view: { appName: string; code: string; problem?: string }): Page {
  return {
    title: 'Second factor',
    content: html`<p>${view.appName} asks for a stronger sign-in. This step is simulated: type the code below.</p>
<output id="shown-code" aria-label="The code to type">${view.code}</output>
${alert(view.problem)}
<form method="post">
  <label for="code">Code</label>
  <input id="code" name="code" inputmode="numeric" autocomplete="one-time-code" required autofocus>
  ${actions('Verify')}
</form>`,
  };
}
