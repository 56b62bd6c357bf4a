import { stat } from 'node:fs/promises';
import type { Command } from 'commander';
import { badConfig } from '../config/check.js';
import { type ConfigFile, resolveFrom } from '../config/file.js';
import { isMapping } from '../config/variables.js';
import { type ErrorCode, KmsError } from '../errors.js';
import { type Keyrings, type KeyringsOptions, openKeyrings } from '../keyrings/index.js';
import { DEFAULT_STORE } from '../keyrings/options.js';
import type { KMSIntegrationService } from '../service.js';
import { sqlitePath } from '../store/connect.js';
import { CliError, usageError } from './errors.js';
import { withService } from './session.js';

/** The usual hints for these codes speak of keys and messages. */
const HINTS: Partial<Record<ErrorCode, string>> = {
  ERR_KEY_NOT_FOUND: '"polykms ring list" shows the keyrings in the configured store',
  ERR_KEY_DISABLED: '"polykms ring reinstate" takes a revocation back',
  ERR_INVALID_CIPHERTEXT: 'check the keyring, and give the context that it was written with',
};

/** A database's URL as a configuration file gives it: an SQLite path starts from the file's folder. */
export function anchoredUrl({ folder }: ConfigFile, url: string): string {
  const path = sqlitePath(url);
  return path === undefined || path === ':memory:' ? url : `sqlite:${resolveFrom(folder, path)}`;
}

/** `store` is a URL, or a mapping of `url` and the other options of `openKeyrings`. */
export function keyringsOptionsOf(config: ConfigFile): KeyringsOptions {
  const { store = DEFAULT_STORE } = config;
  const { url, ...rest } = isMapping(store) ? store : { url: store };
  if (typeof url !== 'string')
    throw badConfig('store: expected sqlite:PATH or postgres://…, or a mapping with one as url');
  return { ...rest, store: anchoredUrl(config, url) };
}

/** Opens the configured service and keyrings for `work`, and closes them. */
export function withKeyrings<T>(
  command: Command,
  work: (keyrings: Keyrings, kms: KMSIntegrationService, config: ConfigFile) => Promise<T>,
): Promise<T> {
  return withService(command, async (kms, config) => {
    const options = keyringsOptionsOf(config);
    const keyrings = await openKeyrings(kms, options);
    try {
      await refuseStoreAsOutput(options, command.opts<{ output?: string }>().output);
      return await work(keyrings, kms, config);
    } catch (error) {
      if (!(error instanceof KmsError) || error instanceof CliError || error.causes) throw error;
      throw new CliError(error.code, error.message, HINTS[error.code]);
    } finally {
      await keyrings.close();
    }
  });
}

async function refuseStoreAsOutput({ store = '' }: KeyringsOptions, output?: string): Promise<void> {
  const path = sqlitePath(store);
  if (path === undefined || output === undefined) return;
  const [target, ...own] = await Promise.all(
    [output, path, `${path}-wal`].map((file) => stat(file, { bigint: true }).catch(() => undefined)),
  );
  if (target && own.some((file) => file?.dev === target.dev && file.ino === target.ino)) {
    throw usageError('the output is the store, which is never replaced', 'write to another file');
  }
}
