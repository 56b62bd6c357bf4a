import { onTestFinished } from 'vitest';
import { KMSIntegrationService } from '../../src/index.js';
import { openSecrets } from '../../src/secrets/index.js';
import { connect } from '../../src/store/connect.js';

/** A key that every process, and the frozen sample, can have. */
export const PROVIDERS = { held: { type: 'aes', key: '5e'.repeat(32) } };

export async function opened(store, options = {}) {
  const kms = new KMSIntegrationService({ providers: PROVIDERS, ...options });
  onTestFinished(() => kms.close());
  return { kms, store, secrets: await openSecrets(kms, { store, keyId: 'main' }) };
}

/** The tables, as someone with the database's password sees them. */
export async function tablesOf(store) {
  const database = await connect(store);
  onTestFinished(() => database.close());
  return database.db;
}

export const codeOf = (promise) =>
  promise.then(
    () => 'no error',
    ({ code }) => code,
  );
