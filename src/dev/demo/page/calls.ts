import type { Client } from '/bff/client.js';
import { clearResult, find, showResult } from './dom.js';

/** Gives the reply's JSON. A refusal or an outage is shown on the card instead. */
export async function call<Body>(client: Client, card: string, path: string, method = 'GET') {
  try {
    const response = await client.fetch(path, { method });
    const body = await response.json();
    if (response.ok) return body as Body;
    showResult(card, 'bad', `${response.status} ${body.code}`, body.detail);
  } catch (error) {
    showResult(card, 'bad', 'No answer', String(error));
  }
}

export function setUpCalls(client: Client): void {
  for (const button of document.querySelectorAll<HTMLElement>('[data-call]')) {
    const card = button.closest('section')?.id ?? '';
    async function run(): Promise<void> {
      // A sign-in or a step-up keeps the fragment, which then says what call to repeat.
      history.replaceState(null, '', `#${card}`);
      const body = await call<object>(client, card, button.dataset.call ?? '');
      if (body) history.replaceState(null, '', '/');
      const lines = Object.entries(body ?? {}).map(([name, value]) => `${name}: ${JSON.stringify(value)}`);
      if (body) showResult(card, 'good', '200 OK', lines.join('\n'));
      await client.check();
    }
    button.addEventListener('click', run);
    if (location.hash !== `#${card}`) continue;
    button.focus();
    void run();
  }
}

export function clearCalls(): void {
  for (const card of ['remote', 'local', 'admin', 'vault']) clearResult(card);
}

export function setUpStream(): void {
  let stream: EventSource | undefined;
  find('#stream button').addEventListener('click', () => {
    let ticks = '';
    stream?.close();
    stream = new EventSource('/api/ticks');
    stream.onmessage = ({ data }) => {
      ticks = data;
      showResult('stream', 'live', 'Live', `tick ${ticks}`);
    };
    stream.onerror = () => {
      stream?.close();
      if (ticks) showResult('stream', 'bad', 'Cut', `after tick ${ticks}, at ${new Date().toLocaleTimeString()}`);
      else showResult('stream', 'bad', 'Not opened', 'Sign in first.');
    };
  });
}
