import { expect, test } from 'vitest';
import { folderOf } from '../../scripts/programs.mjs';
import { blockFromDocs } from '../support/docs.js';
import { startStack } from '../support/gateway.js';
import { runProcess } from '../support/process.js';
import { describeWith } from '../support/programs.js';

const MAIN = `
import sys
for line in sys.stdin:
    try:
        claims = caller_of(line.strip())
        print(claims["sub"], *claims["roles"])
    except jwt.PyJWTError as error:
        print(type(error).__name__)
`;

describeWith('pyjwt', 'PyJWT, with the code of the docs', () => {
  test('accepts an assertion by the published keys, and nothing like it', async () => {
    const stack = await startStack({
      publicUrl: (port) => `http://127.0.0.1:${port}`,
      config: ({ upstream }) => ({
        routes: ['wiki', 'other'].map((audience) => ({
          path: `/${audience}`,
          api: upstream.url,
          assertion: { audience, claims: ['roles'] },
        })),
      }),
    });
    const alice = await stack.signIn();
    const seenAt = async (path) => (await alice.call(stack.url + path)).json().headers;
    const [wiki, other] = [await seenAt('/wiki'), await seenAt('/other')];
    const [good, misdirected] = [wiki, other].map((headers) => headers['x-coatcheck-assertion']);
    const tampered = good.replace(/[^.]+$/, misdirected.split('.')[2]);

    const code = blockFromDocs('service.md', 'python', { 'https://portal.example.com': stack.url });
    const { output } = await runProcess('python3', ['-B', '-c', code + MAIN], {
      env: { PYTHONPATH: folderOf('pyjwt'), no_proxy: '*' },
      stdin: [good, misdirected, tampered, wiki.authorization.split(' ')[1]].join('\n'),
    });
    expect(output).toBe('alice admin user\nInvalidAudienceError\nInvalidSignatureError\nPyJWKClientError\n');
  });
});
