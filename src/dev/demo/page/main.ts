import { createClient, type User } from '/bff/client.js';
import { clearCalls, setUpCalls, setUpStream } from './calls.js';
import { element, find, showPairs } from './dom.js';
import { searchForTokens } from './search.js';
import { setUpSessions, showSessions } from './sessions.js';

const client = createClient();

function showCountdown(): void {
  const { expiresAt } = client.getState();
  const seconds = Math.max(0, Math.floor(((expiresAt ?? 0) - Date.now()) / 1000));
  const parts = [Math.floor(seconds / 60), seconds % 60].map((part) => String(part).padStart(2, '0'));
  find('#countdown').textContent = expiresAt ? parts.join(':') : '--:--';
}

function showUser(user: User | undefined): void {
  find('#name').textContent = user?.name ?? user?.sub ?? '';
  find('#roles').replaceChildren(...(user?.roles.length ? user.roles : ['no roles']).map((role) => element('b', role)));
  const claims = Object.entries(user?.claims ?? { 401: 'Nobody is signed in.' });
  showPairs(
    find('#claims dl'),
    claims.map(([name, value]) => [name, [value].flat().join(', ')]),
  );
}

let shown: User | undefined;
client.subscribe((state) => {
  const { status, user, error } = state;
  document.body.dataset.status = status;
  find('#outage').hidden = !error;
  find('#outage').textContent = error
    ? 'The gateway does not answer. That does not end your session, and this page keeps trying.'
    : '';
  if (status === 'loading' || error) return;
  if (shown && shown.sub !== user?.sub) clearCalls();
  if (shown !== user) void showSessions(client);
  shown = user;
  showUser(user);
  showCountdown();
  void searchForTokens(state);
});

setInterval(showCountdown, 250);
setUpCalls(client);
setUpStream();
setUpSessions(client);
find('#sign-in').addEventListener('click', () => client.login());
find('#sign-out').addEventListener('click', () => client.logout());
