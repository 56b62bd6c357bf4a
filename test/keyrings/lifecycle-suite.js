import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { codeOf, failureOf, OwnProvider } from '../support/services.js';
import { EVENTUALLY, open, tablesOf, text, withRing } from './support.js';

const DAY = 86_400_000;
const NEVER = 3_600_000;

function skipAhead(milliseconds) {
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + milliseconds });
  onTestFinished(() => void vi.useRealTimers());
}

/** How keyrings change, on any kind of store. `fresh` gives the URL of an empty one. */
export function lifecycleSuite(fresh) {
  const setup = async (...rest) => withRing(await fresh(), ...rest);
  const ringOf = async (opening) => (await opening).keyrings.get('users');

  test('of several that create one name at once, one wins', async () => {
    const first = await open(await fresh());
    const all = [first, await first.another(), await first.another()];
    const outcomes = await Promise.allSettled(
      all.map(({ keyrings }) => keyrings.create('a', { keyId: 'master' })),
    );
    expect(outcomes.map(({ reason }) => reason?.code ?? 'ok').sort()).toEqual([
      'ERR_CONFLICT',
      'ERR_CONFLICT',
      'ok',
    ]);

    const rings = await Promise.all(
      all.map(({ keyrings }) => keyrings.create('b', { keyId: 'master', ifAbsent: true })),
    );
    expect(new Set(await Promise.all(rings.map((ring) => ring.blindIndex('f', 'x')))).size).toBe(1);
    expect(await codeOf(first.keyrings.create('b', { keyId: 'another', ifAbsent: true }))).toBe(
      'ERR_CONFLICT',
    );
    expect((await first.keyrings.list()).map(({ name }) => name)).toEqual(['a', 'b']);
  });

  test("another process's new version is at once opened and searched", async () => {
    const { ring, another } = await setup({ refreshInterval: NEVER });
    const theirs = await ringOf(another());
    const before = await ring.blindIndex('email', 'a');
    await theirs.rotate();
    expect(await ring.blindIndexTerms('email', 'a', { allowStale: true })).toEqual([before]);
    expect(await ring.blindIndexTerms('email', 'a')).toEqual([await theirs.blindIndex('email', 'a'), before]);
    await theirs.rotate();
    expect(await ring.deterministicTokens('a')).toContain(await theirs.encrypt('a', { deterministic: true }));
    await theirs.rotate();
    expect(await text(ring.decrypt(await theirs.encrypt('x')))).toBe('x');
  });

  test.each([
    [{ encryptions: 3 }, [1, 1, 1, 2, 2, 2, 3]],
    [{ bytes: 20 }, [1, 1, 2, 2, 3, 3, 4]],
  ])('rotates after %j', async (rotateAfter, expected) => {
    const { ring } = await setup({}, { rotateAfter });
    // Keeps a write waiting for its rotation, however slow the machine is.
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    for (const version of expected) expect(ring.versionOf(await ring.encrypt('ten bytes.'))).toBe(version);
  });

  test('rotates after 90 days unless told not to, and old tokens keep opening', async () => {
    const { ring, keyrings } = await setup();
    const manual = await keyrings.create('manual', { keyId: 'master', rotateAfter: false });
    const token = await ring.encrypt('x');
    skipAhead(89 * DAY);
    expect((await ring.info()).rotationDue).toBe(false);
    skipAhead(3650 * DAY);
    await Promise.all(Array.from({ length: 20 }, () => ring.encrypt('x')));
    await expect.poll(async () => (await ring.info()).activeVersion, EVENTUALLY).toBe(2);
    expect(await text(ring.decrypt(token))).toBe('x');
    expect((await manual.info()).rotationDue).toBe(false);
    expect((await manual.setRotation({ days: 7 })).rotationDue).toBe(true);
  });

  test('usage adds up across processes, with no write for each call', async () => {
    const { ring, another, store } = await setup(
      { refreshInterval: NEVER },
      { rotateAfter: { encryptions: 10 } },
    );
    const other = await another();
    const theirs = await ringOf(other);
    for (let i = 0; i < 5; i++) await Promise.all([ring.encrypt('ab'), theirs.encrypt('ab')]);
    const stored = await (await tablesOf(store)).selectFrom('polykms_keyring_versions').selectAll().execute();
    expect(Number(stored[0].encryptions)).toBe(0);
    await other.keyrings.close();
    expect((await ring.info()).versions).toMatchObject([{ encryptions: 10, bytes: 20 }]);
    await ring.encrypt('ab');
    await expect.poll(async () => (await ring.info()).activeVersion, EVENTUALLY).toBe(2);
  });

  test('a revocation holds here at once, elsewhere after refreshInterval, and can be taken back', async () => {
    const { ring, another } = await setup({ refreshInterval: NEVER });
    const theirs = await ringOf(another({ refreshInterval: 50, maxStale: 0 }));
    const token = await theirs.encrypt('x');
    await ring.revoke();
    const uses = (ring) => [
      ring.decrypt(token),
      ring.encrypt('x'),
      ring.blindIndexTerms('f', 'x'),
      ring.rotate(),
    ];
    expect(await Promise.all(uses(ring).map(codeOf))).toEqual(Array(4).fill('ERR_KEY_DISABLED'));
    await sleep(60);
    expect(await codeOf(theirs.decrypt(token))).toBe('ERR_KEY_DISABLED');
    await ring.reinstate();
    await sleep(60);
    expect(await text(theirs.decrypt(token))).toBe('x');
  });

  test('one version can be revoked, but not the active one', async () => {
    const { ring } = await setup();
    const token = await ring.encrypt('x');
    expect(await codeOf(ring.revokeVersion(1))).toBe('ERR_CONFLICT');
    await ring.rotate();
    expect((await ring.revokeVersion(1)).versions.map(({ state }) => state)).toEqual(['revoked', 'active']);
    expect(await codeOf(ring.decrypt(token))).toBe('ERR_KEY_DISABLED');
    expect(await ring.blindIndexTerms('f', 'x')).toHaveLength(1);
    await ring.reinstateVersion(1);
    expect(await text(ring.decrypt(token))).toBe('x');
  });

  test('destroying needs a revocation and the name, and a successor opens nothing of it', async () => {
    const { ring, keyrings, another } = await setup();
    const other = await another({ refreshInterval: 20, maxStale: 0 });
    const token = await (await ringOf(other)).encrypt('x');
    expect(await codeOf(ring.destroy({ confirm: 'users' }))).toBe('ERR_CONFLICT');
    await ring.revoke();
    for (const options of [undefined, { confirm: true }]) {
      expect(await codeOf(ring.destroy(options))).toBe('ERR_INVALID_ARGUMENT');
    }
    await ring.destroy({ confirm: 'users' });
    expect(await codeOf(keyrings.get('users'))).toBe('ERR_KEY_NOT_FOUND');

    const successor = await keyrings.create('users', { keyId: 'master' });
    const fresh = await successor.encrypt('y');
    expect(await codeOf(successor.decrypt(token))).toBe('ERR_INVALID_CIPHERTEXT');
    expect(await codeOf(successor.decrypt(fresh.slice(0, 20) + token.slice(20)))).toBe(
      'ERR_INVALID_CIPHERTEXT',
    );
    expect(await codeOf(ring.encrypt('x'))).toBe('ERR_KEY_NOT_FOUND');
    await sleep(30);
    expect(await text((await ringOf(other)).decrypt(fresh))).toBe('y');
  });

  test('ifAbsent never gives a cached keyring that has been destroyed and replaced', async () => {
    const { ring, keyrings, another } = await withRing(await fresh(), { refreshInterval: 600_000 });
    const theirs = (await another()).keyrings;
    await theirs.get('users');
    await ring.revoke();
    await ring.destroy({ confirm: 'users' });
    const successor = await keyrings.create('users', { keyId: 'master' });
    const found = await theirs.create('users', { keyId: 'master', ifAbsent: true });
    expect(await text(successor.decrypt(await found.encrypt('x')))).toBe('x');
  });

  test('a row serves as no other version, and under no other name', async () => {
    const { ring, another, store } = await setup();
    await ring.rotate();
    const db = await tablesOf(store);
    const versions = () => db.updateTable('polykms_keyring_versions');
    const [one, two] = await db
      .selectFrom('polykms_keyring_versions')
      .selectAll()
      .orderBy('number')
      .execute();
    await versions().set({ envelope: one.envelope }).where('number', '=', 2).execute();
    expect((await failureOf((await ringOf(another())).encrypt('x'))).message).toMatch(/version 2 .* swapped/);

    await versions().set({ envelope: two.envelope }).where('number', '=', 2).execute();
    const { keyrings } = await another();
    await (await keyrings.get('users')).encrypt('x');
    await db.updateTable('polykms_keyrings').set({ name: 'admins' }).execute();
    expect(await codeOf((await keyrings.get('admins')).encrypt('x'))).toBe('ERR_STORE');
  });

  test('a version that was written during an outage gets its missing copy', async () => {
    const providers = { a: new OwnProvider(), b: new OwnProvider({ fault: 'down', recoveryTimeout: 20 }) };
    const { ring, another } = await setup({ providers, refreshInterval: 20 });
    const token = await ring.encrypt('x');
    expect(await ring.info()).toMatchObject({ degraded: true, versions: [{ providers: ['a'] }] });
    providers.b.fault = undefined;
    await expect.poll(async () => (await ring.info()).degraded, EVENTUALLY).toBe(false);
    expect(await text((await ringOf(another({ providers: { b: providers.b } }))).decrypt(token))).toBe('x');
  });

  test('a process with fewer providers takes no copy away by itself', async () => {
    const providers = { a: new OwnProvider(), b: new OwnProvider(), c: new OwnProvider({ fault: 'down' }) };
    const { ring, another } = await setup({ providers, refreshInterval: NEVER });
    const narrow = await another({ providers: { a: providers.a }, refreshInterval: 10 });
    await ringOf(narrow);
    const repair = () => narrow.kms.getAuditLog().find(({ operation }) => operation === 'keyringRepair');
    await expect.poll(repair, EVENTUALLY).toMatchObject({ code: 'ERR_TOO_FEW_COPIES' });
    expect((await ring.info()).versions[0].providers).toEqual(['a', 'b']);
  });

  test('rewrap keeps the old envelope unless every new copy opens', async () => {
    const { ring, another, providers } = await setup();
    const token = await ring.encrypt('x');
    await ring.rotate();
    await ring.revokeVersion(1);
    const next = new OwnProvider({ fault: 'wrong-key' });
    const { keyrings } = await another({
      providers: { ...providers, next },
      kms: { fallbackOrder: ['next'] },
    });
    expect((await failureOf(keyrings.rewrap())).message).toMatch(/2 of 2 versions .* not rewrapped/);
    expect((await ring.info()).versions).toMatchObject([{ providers: ['own'] }, { providers: ['own'] }]);

    next.fault = undefined;
    expect((await keyrings.rewrap())[0].versions).toMatchObject([
      { providers: ['next'] },
      { providers: ['next'] },
    ]);
    const moved = await ringOf(another({ providers: { next } }));
    await moved.reinstateVersion(1);
    expect(await text(moved.decrypt(token))).toBe('x');
  });

  test('a version that does not open is never stored', async () => {
    const { ring, providers } = await setup();
    providers.own.fault = 'wrong-key';
    await failureOf(ring.rotate());
    expect((await ring.info()).activeVersion).toBe(1);
  });
}
