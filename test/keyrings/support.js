import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { openKeyrings } from '../../src/keyrings/index.js';
import { connect } from '../../src/store/connect.js';
import { OwnProvider, service } from '../support/services.js';
import { tempFolder } from '../support/temp.js';

export const freshSqlite = () => `sqlite:${join(tempFolder(), 'polykms.db')}`;

/** What one process would hold, closed when the running test ends. */
export async function open(
  store,
  { providers = { own: new OwnProvider() }, kms: options, ...settings } = {},
) {
  const kms = service({ providers, ...options });
  const keyrings = await openKeyrings(kms, { store, ...settings });
  onTestFinished(() => keyrings.close());
  return {
    kms,
    keyrings,
    providers,
    store,
    /** A second process with the same providers and store. */
    another: (more) => open(more?.store ?? store, { providers, ...settings, ...more }),
  };
}

/** The same, with a keyring named `users`. */
export async function withRing(store, settings, options) {
  const opened = await open(store, settings);
  return { ...opened, ring: await opened.keyrings.create('users', { keyId: 'master', ...options }) };
}

/** The store's tables, past the library. */
export async function tablesOf(store) {
  const database = await connect(store);
  onTestFinished(() => database.close());
  return database.db;
}

export const text = async (pending) => (await pending).toString();
export const EVENTUALLY = { timeout: 20_000, interval: 20 };
