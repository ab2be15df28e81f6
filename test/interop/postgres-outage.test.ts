import { beforeAll, expect, it } from 'vitest';
import { chooseFleets, describeFleets, type Fleet, POSTGRES_FLEETS, startFleet } from '../support/fleet.js';
import { answersOnBoth, expectOutageToBeSafe, expectRotationToSurvive } from '../support/outage.js';
import { runCli } from '../support/process.js';
import { openSession } from '../support/sessions.js';
import { tempFolder } from '../support/temp.js';

chooseFleets(POSTGRES_FLEETS);

describeFleets('PostgreSQL in trouble', (kind) => {
  let fleet: Fleet;
  beforeAll(async () => {
    fleet = await startFleet(kind);
  });

  it.each([
    ['restarted', 'stop', 'start'],
    ['frozen', 'freeze', 'thaw'],
  ])('when %s under load lets no ended session through, and signs nobody out', (state, fail, mend) =>
    expectOutageToBeSafe(fleet, `${kind} ${state}`, fail, mend),
  );

  it('when read-only keeps a rotated token until it takes writes again', () =>
    expectRotationToSurvive(fleet, `${kind} read-only`, async () => {
      await fleet.server.set('default_transaction_read_only', 'on');
      return () => fleet.server.set('default_transaction_read_only', 'off');
    }));

  it('afterwards lets `coatcheck sessions` list and end a session', async () => {
    const session = await openSession(fleet);
    const cwd = tempFolder({ 'coatcheck.yaml': JSON.stringify(fleet.settings) });
    const listed = await runCli(['sessions', 'list', '--json', '--sub', session.user], { cwd });
    expect(JSON.parse(listed.stdout).sessions).toMatchObject([{ id: session.id }]);
    expect((await runCli(['sessions', 'revoke', '--id', session.id], { cwd })).output).toBe('Ended 1 session.\n');
    await answersOnBoth(fleet, 401, session);
  });

  it('has logged the outage, and never the password', () => {
    const output = fleet.nodes.map((node) => node.process.output).join('');
    expect(output).toContain('PostgreSQL cannot be used');
    expect(output).not.toContain('leak');
  });
});
