import { inspect } from 'node:util';
import { sql } from 'kysely';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../src/store/connect.js';
import { Store } from '../../src/store/store.js';
import { codeOf, failureOf } from '../support/services.js';

const step = (statement) => (db) => sql.raw(statement).execute(db);
const first = step('create table polykms_notes (id integer primary key, body text)');
const second = step('alter table polykms_notes add column author text');
const notes = (...migrations) => ({ name: 'notes', migrations });

async function use(url, schema, options) {
  const store = await Store.open(url, options);
  const database = await store.use(schema).finally(store.close);
  onTestFinished(() => database.close());
  return database;
}

const insert = (db, id, body = '') => db.insertInto('polykms_notes').values({ id, body }).execute();
const ids = async (db) =>
  (await db.selectFrom('polykms_notes').select('id').orderBy('id').execute()).map(({ id }) => id);

/** What holds for every kind of database. `fresh` gives the URL of an empty one. */
export function storeSuite(fresh) {
  test('runs each migration once when several open at the same time', async () => {
    const url = await fresh();
    await insert((await use(url, notes(first))).db, 1, 'kept');
    const opened = await Promise.all([1, 2, 3, 4].map(() => use(url, notes(first, second))));
    expect(await opened[3].db.selectFrom('polykms_notes').selectAll().execute()).toEqual([
      { id: 1, body: 'kept', author: null },
    ]);
  });

  test('sets up an empty database from several connections at once', async () => {
    const url = await fresh();
    const opened = await Promise.all([1, 2, 3, 4].map(() => use(url, notes(first, second))));
    expect(await ids(opened[0].db)).toEqual([]);
  });

  test('refuses tables from a later release', async () => {
    const url = await fresh();
    await use(url, notes(first, second));
    expect(await failureOf(use(url, notes(first)))).toMatchObject({
      code: 'ERR_UNSUPPORTED',
      message: expect.stringMatching(/version 2 of the notes tables.*later release/),
    });
  });

  test('a migration that fails leaves nothing behind', async () => {
    const url = await fresh();
    expect(await codeOf(use(url, notes(first, step('nonsense'))))).toBe('ERR_STORE');
    expect(await ids((await use(url, notes(first))).db)).toEqual([]);
  });

  test('stays open until the last add-on lets go', async () => {
    const store = await Store.open(await fresh());
    const one = await store.use(notes(first));
    const other = await store.use({
      name: 'other',
      migrations: [step('create table polykms_other (a text)')],
    });
    await Promise.all([store.close(), other.close(), other.close()]);
    expect(await ids(one.db)).toEqual([]);
    await one.close();
    expect(await codeOf(ids(one.db))).toBe('ERR_CLOSED');
  });

  test('rolls back a transaction that throws', async () => {
    const { db } = await use(await fresh(), notes(first));
    const failing = db.transaction().execute((tx) => insert(tx, 1).then(() => insert(tx, 1)));
    expect(await codeOf(failing)).toBe('ERR_STORE');
    await insert(db, 2);
    expect(await ids(db)).toEqual([2]);
  });

  test('errors name a missing table, and never a value', async () => {
    const { db } = await use(await fresh(), notes(first));
    expect((await failureOf(db.selectFrom('absent').selectAll().execute())).message).toContain('absent');
    expect(inspect(await failureOf(insert(db, 'canary')), { showHidden: true })).not.toContain('canary');
  });

  test('a write that meets a lock gives up at its deadline, and the connection goes on', async () => {
    const url = await fresh();
    const holder = await use(url, notes(first), { timeout: 30_000 });
    const { db } = await use(url, notes(first), { timeout: 1000 });
    let ticks = 0;
    const timer = setInterval(() => ticks++, 5);
    onTestFinished(() => clearInterval(timer));
    await holder.db.transaction().execute(async (tx) => {
      await insert(tx, 1);
      ticks = 0;
      expect(await codeOf(insert(db, 1))).toBe('ERR_STORE_UNAVAILABLE');
    });
    expect(ticks).toBeGreaterThan(10);
    await db.transaction().execute((tx) => insert(tx, 2));
    expect(await ids(db)).toEqual([1, 2]);
  });

  test("gives back a user's bytes, text and large integers exactly", async () => {
    const url = await fresh();
    await use(url, notes(first));
    const { db, kind, close } = await connect(url);
    onTestFinished(close);
    await step(`create table things (id bigint, data ${kind === 'sqlite' ? 'blob' : 'bytea'}, name text)`)(
      db,
    );
    const row = { id: 2n ** 62n + 1n, data: Buffer.of(0, 255), name: "O'Brien; -- 日本" };
    await db.insertInto('things').values(row).execute();
    const read = await db.selectFrom('things').selectAll().executeTakeFirst();
    expect({ ...read, id: BigInt(read.id) }).toEqual(row);
  });
}
