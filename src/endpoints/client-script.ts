import { readFile } from 'node:fs/promises';
import type { Exchange } from '../http/exchange.js';

let script: Buffer | undefined;

export async function clientScript(exchange: Exchange): Promise<void> {
  script ??= await readFile(new URL('../../dist/browser/client.js', import.meta.url));
  exchange.reply.send(200, ['content-type', 'text/javascript; charset=utf-8', 'cache-control', 'no-store'], script);
}
