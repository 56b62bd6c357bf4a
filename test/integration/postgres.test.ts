import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import { sql } from 'kysely';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { backupSuite } from '../keyrings/backup-suite.js';
import { killSuite } from '../keyrings/kill-suite.js';
import { lifecycleSuite } from '../keyrings/lifecycle-suite.js';
import { EVENTUALLY, open, tablesOf, text, withRing } from '../keyrings/support.js';
import { startTcpProxy } from '../servers/tcp-proxy.js';
import { storeSuite } from '../store/suite.js';
import { codeOf, failureOf } from '../support/services.js';
import { query, startPostgres } from './services/postgres.js';
import { run } from './services/processes.js';

let postgres;
beforeAll(async () => void (postgres = await startPostgres()));
afterAll(() => postgres?.stop());
const fresh = () => postgres.freshDatabase();

describe('the store', () => storeSuite(fresh));
describe('keyrings', () => {
  lifecycleSuite(fresh);
  backupSuite(fresh);
  killSuite(fresh, 5);
});

async function behindProxy() {
  const proxy = await startTcpProxy(postgres.port);
  onTestFinished(proxy.stop);
  const direct = await fresh();
  return {
    proxy,
    direct,
    store: direct.replace(`@127.0.0.1:${postgres.port}`, `:canary@127.0.0.1:${proxy.port}`),
  };
}

describe.each(['refuse', 'reset', 'hang'])('while connections %s', (fault) => {
  test('cached versions serve, searches fail, and usage is saved afterwards', async () => {
    const { proxy, store } = await behindProxy();
    const { ring, keyrings } = await withRing(
      store,
      { refreshInterval: 50, timeout: 1500 },
      { rotateAfter: { encryptions: 2 } },
    );
    const token = await ring.encrypt('x');
    await ring.info();
    await proxy.setFault(fault);
    await sleep(100);
    expect(await text((await keyrings.get('users')).decrypt(token))).toBe('x');
    for (let i = 0; i < 3; i++) expect(ring.versionOf(await ring.encrypt('x'))).toBe(1);
    expect(await ring.blindIndexTerms('f', 'x', { allowStale: true })).toHaveLength(1);
    const error = await failureOf(ring.blindIndexTerms('f', 'x'));
    expect(error.code).toBe('ERR_STORE_UNAVAILABLE');
    expect(inspect(error, { showHidden: true })).not.toContain('canary');

    await proxy.setFault();
    await expect.poll(async () => (await ring.info()).versions[0].encryptions, EVENTUALLY).toBe(4);
    await expect.poll(async () => ring.versionOf(await ring.encrypt('x')), EVENTUALLY).toBe(2);
  });

  test('nothing is served past maxStale', async () => {
    const { proxy, store } = await behindProxy();
    const { ring } = await withRing(store, { refreshInterval: 50, maxStale: 100, timeout: 1500 });
    const token = await ring.encrypt('x');
    await proxy.setFault(fault);
    await sleep(150);
    expect(await codeOf(ring.decrypt(token))).toBe('ERR_STORE_UNAVAILABLE');
  });
});

test('connections that the server ends, idle or in a transaction, harm nothing else', async () => {
  const { ring, store } = await withRing(await fresh());
  const endAll = () =>
    query(
      store,
      "select pg_terminate_backend(pid, 10000) from pg_stat_activity where application_name = 'polykms'",
    );
  const cut = (await tablesOf(store)).transaction().execute(async (tx) => {
    expect((await endAll()).length).toBeGreaterThan(1);
    await sql`select 1`.execute(tx);
  });
  expect(await codeOf(cut)).toBe('ERR_STORE_UNAVAILABLE');
  expect((await ring.rotate()).activeVersion).toBe(2);
});

test('a wrong database or user is a fault of the configuration', async () => {
  expect(await codeOf(open(`${postgres.url}_absent`))).toBe('ERR_CONFIG');
  expect(await codeOf(open(postgres.url.replace('postgres@', 'nobody@')))).toBe('ERR_CONFIG');
});

test('a user who may only read can decrypt', async () => {
  const { ring, store, another } = await withRing(await fresh());
  await query(store, 'create user reader; grant select on all tables in schema public to reader');
  const theirs = await (
    await another({ store: store.replace('postgres@', 'reader@') })
  ).keyrings.get('users');
  expect(await text(theirs.decrypt(await ring.encrypt('x')))).toBe('x');
  expect((await failureOf(theirs.revoke())).message).toMatch(/permission denied/);
});

test('a script that closes nothing ends by itself', async () => {
  const script = `
    import { KMSIntegrationService } from 'polykms';
    import { openKeyrings } from 'polykms/keyrings';
    const kms = new KMSIntegrationService({ providers: { local: { ephemeral: true } } });
    await kms.generateKey('master');
    const keyrings = await openKeyrings(kms, { store: process.argv[1] });
    await (await keyrings.create('a', { keyId: 'master' })).encrypt('x');
    const done = performance.now();
    process.on('exit', () => console.log(performance.now() - done));`;
  const store = await fresh();
  // The pool itself would let its connections go after ten seconds.
  expect(Number(await run(process.execPath, ['--input-type=module', '-e', script, store]))).toBeLessThan(
    9000,
  );
});
