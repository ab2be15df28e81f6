// No container is started here: the files are held against each other and against the gateway's own reading of them.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { loadConfig } from '../../src/config/load-config.js';
import { urlsToRegister } from '../../src/config/urls-to-register.js';
import { load } from '../config/fixtures.js';
import { ROOT } from '../support/process.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const SECRET = 's'.repeat(32);

/** In seconds: the delay, then requests and streams, then refreshes and revocations. See docs/sessions.md. */
const longestShutdown = ({ shutdown: { delay = 0, deadline, streamDeadline } }) =>
  (delay + Math.max(deadline, streamDeadline) + deadline) / 1000;

test("the docs' docker run waits for the longest shutdown", async () => {
  const config = await loadConfig(join(ROOT, 'deploy/compose/coatcheck.yaml'), {
    env: { OIDC_CLIENT_SECRET: SECRET, SESSION_KEY: SECRET },
  });
  expect(Number(/--stop-timeout (\d+)/.exec(read('docs/deployment.md'))[1])).toBeGreaterThan(longestShutdown(config));
});

test('the Dockerfile copies only files that exist and that .dockerignore lets in, and ends as a user', () => {
  const dockerfile = read('Dockerfile');
  const copied = [...dockerfile.matchAll(/^COPY (?!--from)(.+) \S+$/gm)].flatMap((match) => match[1].split(' '));
  expect(copied.sort()).toEqual(
    read('.dockerignore')
      .match(/(?<=^!).+/gm)
      .sort(),
  );
  expect(copied.filter((path) => !existsSync(join(ROOT, path)))).toEqual([]);
  expect(dockerfile.split(/^FROM /m).at(-1)).toMatch(/^USER [1-9]/m);
  expect(dockerfile).toContain(`/opt/coatcheck/${JSON.parse(read('package.json')).bin.coatcheck} `);
});

test("the compose file's config loads with its variables, and agrees with Keycloak's realm and addresses", async () => {
  const { gateway, keycloak, redis } = parse(read('deploy/compose/compose.yaml')).services;
  const env = Object.fromEntries(Object.keys(gateway.environment).map((name) => [name, SECRET]));
  const config = await loadConfig(join(ROOT, 'deploy/compose/coatcheck.yaml'), { env });
  const [provider] = config.providers;
  const { realm, clients } = JSON.parse(read('deploy/compose/shop-realm.json'));
  const [redirect, afterLogout, backchannel] = urlsToRegister(config, provider).map(({ url }) => url);

  expect(clients[0]).toMatchObject({
    clientId: provider.clientId,
    redirectUris: [redirect],
    attributes: {
      'post.logout.redirect.uris': afterLogout,
      'backchannel.logout.url': backchannel.replace('localhost', 'gateway'),
    },
  });
  expect(keycloak.environment[clients[0].secret.slice(2, -1)]).toBe(gateway.environment.OIDC_CLIENT_SECRET);
  expect(provider.issuer).toBe(`${keycloak.environment.KC_HOSTNAME}/realms/${realm}`);
  const portOf = (url) => new URL(url).port;
  expect(keycloak.ports).toEqual([`127.0.0.1:${portOf(provider.issuer)}:${portOf(provider.backchannelUrl)}`]);
  expect(gateway.ports).toEqual([`127.0.0.1:${portOf(config.publicUrl)}:${config.listen.port}`]);
  expect(config.listen.host).toBeUndefined();
  expect(Number.parseInt(gateway.stop_grace_period, 10)).toBeGreaterThan(longestShutdown(config));
  const mounts = [gateway, keycloak, redis].flatMap(({ volumes }) => volumes.map((volume) => volume.split(':')[0]));
  expect(mounts.filter((path) => !existsSync(join(ROOT, 'deploy/compose', path)))).toEqual(['sessions']);
});

test("the manifest's config loads with the Secret that the docs make, and fits its ports and grace period", async () => {
  const [configMap, deployment] = parseAllDocuments(read('deploy/kubernetes.yaml')).map((part) => part.toJS());
  const pod = deployment.spec.template.spec;
  const [{ ports, volumeMounts, env }] = pod.containers;
  const [configFolder, secretFolder] = volumeMounts.map(({ mountPath }) => mountPath);
  const names = read('docs/deployment.md').match(/(?<=--from-literal=)[\w-]+/g);
  const files = Object.fromEntries(names.map((name) => [name, name === 'redis-url' ? 'redis://redis' : SECRET]));
  const text = configMap.data[env[0].value.replace(`${configFolder}/`, '')];
  const { config, problems } = await load(text.replaceAll(secretFolder, '.'), { files });

  expect(problems).toEqual([]);
  expect(ports.map(({ containerPort }) => containerPort)).toEqual([config.listen.port, config.admin.listen.port]);
  expect(pod.terminationGracePeriodSeconds).toBeGreaterThan(longestShutdown(config));
});
