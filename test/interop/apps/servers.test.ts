// Servers with ideas of their own about credentials, origins and addresses.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { hashSync } from 'bcryptjs';
import { expect, it, onTestFinished } from 'vitest';
import { folderOf } from '../../../scripts/programs.mjs';
import { freePort } from '../../support/ports.js';
import { startProcess } from '../../support/process.js';
import { describeWith } from '../../support/programs.js';
import { tempFolder } from '../../support/temp.js';
import { MODULES, readRecipe, visitRecipe } from './recipe.js';

const SLOW = { timeout: 240_000 };

async function start(command: string, args: string[], home: string, ready: string, env = {}) {
  const server = startProcess(command, args, { cwd: home, env: { HOME: home, ...env } });
  onTestFinished(() => server.stop());
  await server.waitForLine(ready, 120_000);
}

it('Node-RED takes its own login under a prefix, deploys a flow and shows its output', SLOW, async () => {
  const port = await freePort();
  const settings = {
    uiHost: '127.0.0.1',
    uiPort: port,
    flowFile: 'flows.json',
    adminAuth: { type: 'credentials', users: [{ username: 'red', password: hashSync('secret', 4), permissions: '*' }] },
    telemetry: { enabled: false, updateNotification: false },
    externalModules: { palette: { allowInstall: false } },
    editorTheme: { tours: false, palette: { catalogues: [] } },
  };
  const home = tempFolder({
    'settings.js': `module.exports = ${JSON.stringify(settings)};`,
    'flows.json': JSON.stringify([
      { id: 'tab', type: 'tab', label: 'Flow' },
      {
        id: 'in',
        z: 'tab',
        type: 'inject',
        repeat: '',
        crontab: '',
        props: [{ p: 'payload' }],
        payload: 'hello',
        payloadType: 'str',
        x: 150,
        y: 80,
        wires: [['out']],
      },
      { id: 'out', z: 'tab', type: 'debug', active: true, tosidebar: true, x: 350, y: 80, wires: [] },
    ]),
  });
  await start(process.execPath, [join(MODULES, 'node-red/red.js'), '--userDir', home], home, 'Started flows');

  const { page, url } = await visitRecipe('Node-RED', { 'http://node-red:1880': `http://127.0.0.1:${port}` }, '/red');
  await page.fill('#node-dialog-login-username', 'red');
  await page.fill('#node-dialog-login-password', 'secret');
  await page.click('#node-dialog-login-submit');
  await page.click('#red-ui-tab-debug-link-button');
  expect(page.url()).toContain(`${url}/red/`);
  // The output comes over the editor's WebSocket.
  await page.click('#in .red-ui-flow-node-button-button', { position: { x: 4, y: 8 } });
  await page.locator('.red-ui-debug-msg-payload').getByText('hello').waitFor();

  await page.dblclick('#out .red-ui-flow-node', { force: true });
  await page.fill('#node-input-name', 'renamed');
  await page.click('#node-dialog-ok');
  await page.click('#red-ui-header-button-deploy');
  await page.getByText('Successfully deployed').waitFor();
  expect(readFileSync(join(home, 'flows.json'), 'utf8')).toContain('renamed');
});

describeWith('python-apps', 'Python', () => {
  const packages = folderOf('python-apps');
  const env = {
    PYTHONPATH: packages,
    JUPYTER_PATH: join(packages, 'share/jupyter'),
    JUPYTERLAB_DIR: join(packages, 'share/jupyter/lab'),
  };

  it('Jupyter runs a cell', SLOW, async () => {
    const home = tempFolder({
      'sum.ipynb': JSON.stringify({
        nbformat: 4,
        nbformat_minor: 4,
        metadata: { kernelspec: { name: 'python3', display_name: 'Python 3' } },
        cells: [{ cell_type: 'code', source: '6 * 7', metadata: {}, outputs: [], execution_count: null }],
      }),
    });
    const addresses = { '/run/jupyter': home };
    const flags = readRecipe('Jupyter', 'sh', addresses).split(' ').slice(2);
    const offline = [
      '--LabApp.news_url=None',
      '--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate',
      '--LabApp.extension_manager=readonly',
    ];
    const args = ['-m', 'jupyterlab', ...flags, ...offline, '--no-browser', '--allow-root'];
    await start('python3', args, home, 'is running at', env);

    const { page } = await visitRecipe('Jupyter', addresses, '/lab/tree/sum.ipynb');
    await page.getByText('| Idle').waitFor();
    await page.locator('.jp-Cell .cm-content').click();
    await page.keyboard.press('Shift+Enter');
    // The box for the output comes before its text.
    await expect.poll(() => page.textContent('.jp-OutputArea-output'), { timeout: 60_000 }).toBe('42');
  });

  it("FastAPI's slash redirect stays on the public route", SLOW, async () => {
    const port = await freePort();
    const home = tempFolder({
      'main.py': [
        'from fastapi import FastAPI, Header',
        'app = FastAPI()',
        '@app.post("/items/")',
        'def add(item: dict, authorization: str = Header()):',
        '    return {"item": item, "scheme": authorization.split()[0]}',
      ].join('\n'),
    });
    await start('python3', ['-m', 'uvicorn', 'main:app', '--port', String(port)], home, 'Uvicorn running', env);

    const addresses = { 'http://fastapi:8000': `http://127.0.0.1:${port}`, './dist': tempFolder({ 'index.html': '' }) };
    const { page, url } = await visitRecipe('FastAPI', addresses);
    const reply = await page.evaluate(async () => {
      const headers = { 'content-type': 'application/json' };
      const response = await fetch('/api/items?a=1', { method: 'POST', headers, body: '{"name":"tea"}' });
      return [response.url, await response.json()];
    });
    expect(reply).toEqual([`${url}/api/items/?a=1`, { item: { name: 'tea' }, scheme: 'Bearer' }]);
  });
});
