import { createClient } from '../../../dist/browser/client.js';

// As a router does with a path that it does not know.
if (location.pathname.startsWith('/bff/')) history.replaceState(null, '', '/not-found');

window.createClient = createClient;
window.client = createClient();
window.client.subscribe(({ status, user }) => {
  document.querySelector('p').textContent = user?.sub ?? status;
});
