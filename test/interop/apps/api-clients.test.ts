// Stock clients of APIs, none of which knows of the gateway or sends a CSRF header.
import { once } from 'node:events';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { renderGraphiQL } from '@graphql-yoga/render-graphiql';
import { createPubSub, createSchema, createYoga } from 'graphql-yoga';
import { decodeJwt } from 'jose';
import { Server } from 'socket.io';
import { expect, it, onTestFinished } from 'vitest';
import { tempFolder } from '../../support/temp.js';
import { startUpstream } from '../../support/upstream.js';
import { MODULES, visitRecipe } from './recipe.js';

const SLOW = { timeout: 180_000 };
const userOf = (authorization: string) => decodeJwt(authorization.replace('Bearer ', '')).sub;

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

it('Swagger UI sends a POST by "Try it out"', SLOW, async () => {
  const api = await startUpstream();
  onTestFinished(() => api.stop());
  const requestBody = { content: { 'application/json': { example: { item: 'tea' } } } };
  const folder = tempFolder({
    'openapi.json': JSON.stringify({
      openapi: '3.0.3',
      info: { title: 'Orders', version: '1' },
      servers: [{ url: '/api' }],
      paths: { '/orders': { post: { requestBody, responses: { 200: { description: 'Taken' } } } } },
    }),
  });
  cpSync(join(MODULES, 'swagger-ui-dist'), folder, { recursive: true });
  const initializer = join(folder, 'swagger-initializer.js');
  const settings = 'url: "openapi.json", validatorUrl: null';
  writeFileSync(initializer, readFileSync(initializer, 'utf8').replace(/url: ".*"/, settings));

  const { page } = await visitRecipe('Swagger UI', { 'http://orders:3000': api.url, './swagger-ui': folder }, '/docs');
  await page.click('.opblock-summary-method');
  await page.getByRole('button', { name: 'Try it out' }).click();
  await page.getByRole('button', { name: 'Execute' }).click();
  expect(await page.textContent('.live-responses-table tbody .response-col_status')).toBe('200');
  expect(
    api.requests.map(({ method, url, headers, body }) => [
      method,
      url,
      userOf(headers.authorization),
      JSON.parse(body),
    ]),
  ).toEqual([['POST', '/v1/orders', 'alice', { item: 'tea' }]]);
});

it('GraphiQL shows each event of a subscription while it is open', SLOW, async () => {
  const news = createPubSub();
  let subscribed = false;
  const schema = createSchema({
    typeDefs: 'type Query { ok: Boolean } type Subscription { news: String }',
    resolvers: {
      Subscription: {
        news: {
          subscribe() {
            subscribed = true;
            return news.subscribe('news');
          },
          resolve: (text, _args, { request }) => `${text}-for-${userOf(request.headers.get('authorization'))}`,
        },
      },
    },
  });
  const yoga = createYoga({ schema, renderGraphiQL, graphiql: { defaultQuery: 'subscription { news }' } });

  const { page } = await visitRecipe(
    'GraphiQL',
    { 'http://graphql:4000': await listen(createServer(yoga)) },
    '/graphql',
  );
  await page.locator('.graphiql-query-editor').getByText('subscription').waitFor();
  await page.click('.graphiql-execute-button');
  await expect.poll(() => subscribed).toBe(true);
  for (const text of ['first', 'second']) {
    news.publish('news', text);
    await page.locator('.result-window').getByText(`${text}-for-alice`).waitFor();
  }
});

it('Socket.IO talks by polling, and over the WebSocket that it upgrades to', SLOW, async () => {
  const server = createServer();
  new Server(server).on('connection', (socket) => {
    socket.on('who', (answer) => answer([userOf(socket.handshake.headers.authorization), socket.conn.transport.name]));
  });
  const folder = tempFolder({ 'index.html': '<!doctype html><script src="/socket.io/socket.io.js"></script>' });

  const { page } = await visitRecipe('Socket.IO', { 'http://chat:3000': await listen(server), './public': folder });
  expect(await page.evaluate(`io({ upgrade: false }).emitWithAck('who')`)).toEqual(['alice', 'polling']);
  await page.evaluate('void (window.socket = io())');
  await expect.poll(() => page.evaluate(`socket.emitWithAck('who')`)).toEqual(['alice', 'websocket']);
});
