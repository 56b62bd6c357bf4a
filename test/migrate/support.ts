import { sql } from 'kysely';
import { onTestFinished } from 'vitest';
import { openKeyrings } from '../../src/keyrings/index.js';
import { connect } from '../../src/store/connect.js';
import { OwnProvider, service } from '../support/services.js';

/** A keyring under a provider that the test can take down. */
export async function newRing(options = {}) {
  const provider = new OwnProvider();
  const kms = service({ providers: { own: provider } });
  const keyrings = await openKeyrings(kms, { store: 'sqlite::memory:', ...options });
  return { ring: await keyrings.create('user-data', { keyId: 'master' }), keyrings, kms, provider };
}

/** The application's side of a database. `query` is a template tag, and `run` takes statements as text. */
export async function application(url) {
  const database = await connect(url);
  onTestFinished(() => database.close());
  const query = async (...template) => (await sql(...template).execute(database.db)).rows;
  return {
    db: database.db,
    query,
    async run(...statements) {
      for (const statement of statements) await sql.raw(statement).execute(database.db);
    },
    insert: (table, rows) => database.db.insertInto(table).values(rows).execute(),
    all: (table, order = 'id') =>
      query`select * from ${sql.id(...[table].flat())} order by ${sql.raw(order)}`,
  };
}

export const reasonsOf = ({ problems }) =>
  Object.fromEntries(problems.map(({ key, reason }) => [Object.values(key).join(), reason]));

/** A reader of values such as `old:text` that runs `meanwhile` between a row's read and its write. */
export function interrupting(meanwhile) {
  return {
    recognizes: (value) => /^old:/i.test(value),
    async decrypt(value) {
      await meanwhile(value);
      return Buffer.from(value.slice(4));
    },
  };
}
