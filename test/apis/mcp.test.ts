import { ClientCredentialsProvider } from '@modelcontextprotocol/sdk/client/auth-extensions.js';
import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import { McpServer } from '@modelcontextprotocol/sdk/server/mcp.js';
import { StreamableHTTPServerTransport } from '@modelcontextprotocol/sdk/server/streamableHttp.js';
import { beforeEach, expect, it } from 'vitest';
import { startStack } from '../support/gateway.js';
import { WORKER } from '../support/provider.js';

const METADATA = '/.well-known/oauth-protected-resource';
const { url, provider, upstream, visitor } = await startStack({
  config: ({ url, upstream }) => ({
    routes: [
      {
        path: '/mcp',
        api: upstream.url,
        auth: 'bearer',
        token: 'none',
        claimHeaders: { 'X-Client': 'client_id' },
        bearer: { audience: `${url}/mcp`, resourceMetadata: true },
      },
      {
        path: '/scoped',
        api: upstream.url,
        auth: 'bearer',
        bearer: { audience: 'api', resourceMetadata: true },
        require: { scopes: 'read' },
      },
      { path: '/scoped/write', require: { scopes: 'write' } },
      { path: '/quiet', api: upstream.url, auth: 'bearer', bearer: { audience: 'api' } },
    ],
  }),
});
const browser = visitor();
const bearing = async (claims) => ({ headers: { authorization: `Bearer ${await provider.accessToken(claims)}` } });
beforeEach(() => upstream.reset());

it("the SDK's client, given only the gateway's URL, finds the provider, gets a token and calls a tool", async () => {
  upstream.handler = async (request, response) => {
    const server = new McpServer({ name: 'tools', version: '1' });
    server.registerTool('whoami', {}, () => ({ content: [{ type: 'text', text: request.headers['x-client'] }] }));
    const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
    await server.connect(transport);
    await transport.handleRequest(request, response);
  };
  const authProvider = new ClientCredentialsProvider({ clientId: WORKER.id, clientSecret: WORKER.secret });
  const client = new Client({ name: 'test', version: '1' });
  await client.connect(new StreamableHTTPClientTransport(new URL(`${url}/mcp`), { authProvider }));
  expect((await client.callTool({ name: 'whoami' })).content).toEqual([{ type: 'text', text: WORKER.id }]);
  await client.close();
  expect(provider.callsTo('token').map(({ params }) => params.resource)).toEqual([`${url}/mcp`]);
});

it('serves the metadata to any origin, and only for a route that asks', async () => {
  const from = 'https://inspector.example.com/';
  const reply = await browser.call(`${url}${METADATA}/scoped`, { from });
  expect(reply.json()).toEqual({
    resource: `${url}/scoped`,
    authorization_servers: [provider.issuer],
    scopes_supported: ['read'],
    bearer_methods_supported: ['header'],
  });
  const preflight = await browser.call(`${url}${METADATA}/scoped`, {
    from,
    method: 'OPTIONS',
    headers: { 'access-control-request-method': 'GET' },
  });
  for (const { headers } of [reply, preflight])
    expect(headers).toMatchObject({ 'access-control-allow-origin': '*', 'access-control-allow-headers': '*' });
  expect((await browser.call(`${url}${METADATA}/quiet`)).status).toBe(404);
});

it('names the metadata and all the scopes in each challenge', async () => {
  const pointer = `resource_metadata="${url}${METADATA}/scoped"`;
  const challengeOf = async (path, options?) => (await browser.call(url + path, options)).headers['www-authenticate'];
  expect(await challengeOf('/scoped/x')).toBe(`Bearer scope="read", ${pointer}`);
  expect(await challengeOf('/scoped/write', await bearing({ scope: 'read' }))).toBe(
    `Bearer error="insufficient_scope", scope="read write", ${pointer}`,
  );
  expect(await challengeOf('/scoped', await bearing({ aud: 'other' }))).toMatch(
    new RegExp(`^Bearer error="invalid_token".*${pointer}$`),
  );
  expect([await challengeOf('/quiet'), upstream.requests]).toEqual(['Bearer', []]);
});

it("refuses a page's foreign Origin, even with a good token", async () => {
  const options = { ...(await bearing({ scope: 'read' })), method: 'POST' };
  expect([
    (await browser.call(`${url}/scoped`, { ...options, from: 'http://rebound.test/' })).status,
    upstream.requests,
  ]).toEqual([403, []]);
  expect((await browser.call(`${url}/scoped`, options)).status).toBe(200);
});
