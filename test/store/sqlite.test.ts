import { cpSync, existsSync, readdirSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { sql } from 'kysely';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../src/store/connect.js';
import { freshSqlite, tablesOf, withRing } from '../keyrings/support.js';
import { codeOf, failureOf } from '../support/services.js';
import { tempFolder } from '../support/temp.js';
import { storeSuite } from './suite.js';

storeSuite(freshSqlite);

const bytesIn = (folder) =>
  Buffer.concat(readdirSync(folder).map((name) => readFileSync(join(folder, name))));

test('our file and its log are private, and commits are durable', async () => {
  const folder = join(tempFolder(), 'keys');
  const { db, close } = await connect(`sqlite:${folder}/a.db`, { own: true });
  onTestFinished(close);
  await sql`create table t (a text)`.execute(db);
  const modes = readdirSync(folder).map((name) => [name, statSync(join(folder, name)).mode & 0o777]);
  expect(Object.fromEntries(modes)).toEqual({ 'a.db': 0o600, 'a.db-shm': 0o600, 'a.db-wal': 0o600 });
  expect((await sql`pragma synchronous`.execute(db)).rows).toEqual([{ synchronous: 2 }]);
});

test("a user's database is never created", async () => {
  const path = join(tempFolder(), 'typo.db');
  expect(await codeOf(connect(`sqlite:${path}`))).toBe('ERR_CONFIG');
  expect(existsSync(path)).toBe(false);
});

test('a file that is not a database is refused and left alone', async () => {
  const path = join(tempFolder(), 'notes.txt');
  writeFileSync(path, 'some notes\n'.repeat(100));
  expect((await failureOf(connect(`sqlite:${path}`, { own: true }))).message).toMatch(
    /not an SQLite database/,
  );
  expect(readFileSync(path, 'utf8')).toBe('some notes\n'.repeat(100));
});

test.each([
  '',
  'sqlite:',
  './keys.db',
  'mysql://me:canary@localhost/a',
  'postgres://me:12/canary@localhost/a',
])('the URL %j is refused without being quoted', async (url) => {
  const error = await failureOf(connect(url));
  expect(error.code).toBe('ERR_CONFIG');
  expect(error.message).not.toContain('canary');
});

test('a destroyed keyring is gone from the file and its log, with another connection open', async () => {
  const folder = tempFolder();
  const { ring, store, keyrings } = await withRing(`sqlite:${folder}/a.db`);
  await keyrings.create('other', { keyId: 'master' });
  const db = await tablesOf(store);
  const pieces = new Set();
  for (const change of ['rotate', 'rewrap', 'revoke']) {
    const rows = await db
      .selectFrom('polykms_keyring_versions as v')
      .innerJoin('polykms_keyrings as k', 'k.id', 'v.keyring')
      .where('name', '=', 'users')
      .select('envelope')
      .execute();
    for (const { envelope } of rows) pieces.add(envelope.slice(-60));
    await ring[change]();
  }
  expect(pieces.size).toBe(4);
  expect([...pieces].some((piece) => bytesIn(folder).includes(piece))).toBe(true);
  await ring.destroy({ confirm: 'users' });
  expect([...pieces, 'users'].filter((piece) => bytesIn(folder).includes(piece))).toEqual([]);
});

test('a copy of the file alone holds the newest version', async () => {
  const folder = tempFolder();
  const { ring, another } = await withRing(`sqlite:${folder}/a.db`);
  await ring.rotate();
  const token = await ring.encrypt('x');
  writeFileSync(join(folder, 'copy.db'), readFileSync(join(folder, 'a.db')));
  const { keyrings } = await another({ store: `sqlite:${folder}/copy.db` });
  expect(String(await (await keyrings.get('users')).decrypt(token))).toBe('x');
});

test('no version is committed to a file that has been removed or replaced', async () => {
  const folder = join(tempFolder(), 'keys');
  const { ring, keyrings } = await withRing(`sqlite:${folder}/a.db`);
  renameSync(folder, `${folder}.old`);
  expect(await codeOf(ring.rotate())).toBe('ERR_STORE_UNAVAILABLE');
  cpSync(`${folder}.old`, folder, { recursive: true });
  expect((await failureOf(ring.rotate())).message).toMatch(/removed or replaced/);
  expect(ring.versionOf(await ring.encrypt('x'))).toBe(1);
  expect((await keyrings.backup({ keyId: 'master' })).keyrings).toBe(1);
});

test.each(['~/a.db', 'FOLDER/a.db?mode=ro', 'FOLDER/a.db\n'])('%j is not taken for a name', async (path) => {
  const url = `sqlite:${path.replace('FOLDER', tempFolder())}`;
  expect((await failureOf(connect(url, { own: true }))).message).toMatch(/plain path/);
});
