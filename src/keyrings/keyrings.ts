import { closed } from '../abort.js';
import { type KmsError, quote } from '../errors.js';
import { badArgument } from '../operations/arguments.js';
import type { CallOptions, CallSpec } from '../operations/call.js';
import { Input } from '../operations/input.js';
import { CIPHERTEXT } from '../operations/messages.js';
import type { KMSIntegrationService } from '../service.js';
import { Store } from '../store/store.js';
import { type BackupResult, readBackup, writeBackup } from './backup.js';
import { BaseKeyring } from './base-keyring.js';
import { onBehalfOf } from './custody.js';
import { infoOf, type KeyringInfo } from './info.js';
import { Keyring } from './keyring.js';
import { checkFlag, checkName, isName, type KeyringsOptions, parsePolicy, parseSettings } from './options.js';
import { PublicKeyring } from './public-keyring.js';
import {
  conflict,
  type KeyringRecord,
  notFound,
  type Policy,
  type PublicKeyPolicy,
  type RotateAfter,
} from './records.js';
import { restore, type RestoreResult } from './restore.js';
import { endsAllWork, throwFirst } from './rewrap.js';
import { readKeyrings } from './rows.js';
import { Runtime } from './runtime.js';
import { SCHEMA, type Tables } from './schema.js';
import { waitFor } from './waiting.js';

interface CommonCreateOptions extends CallOptions {
  /** The key whose providers protect the versions. */
  keyId: string;
  /** Gives the keyring that has this name already, if it is of this kind and under this key. */
  ifAbsent?: boolean;
}

export interface CreateOptions extends CommonCreateOptions {
  /** `false` leaves rotation to `rotate`. Default: `{ days: 90 }`. */
  rotateAfter?: RotateAfter | false;
}

export interface CreatePublicOptions extends CommonCreateOptions, Partial<PublicKeyPolicy> {}

export interface BackupOptions extends CallOptions {
  /** The key to encrypt the backup under. */
  keyId: string;
}

export interface RestoreOptions extends CallOptions {
  /** Destroyed keyrings to bring back. They come back revoked. */
  resurrect?: readonly string[];
}

const POLICY_OPTIONS = {
  symmetric: ['rotateAfter'],
  'public-key': ['validDays', 'maxPerDay', 'modulusLength'],
};

/** Opens the store, and creates or updates its tables. */
export async function openKeyrings(
  kms: KMSIntegrationService,
  options: KeyringsOptions = {},
): Promise<Keyrings> {
  if (!(kms as Partial<KMSIntegrationService> | undefined)?.tracker) {
    throw badArgument('openKeyrings takes a KMSIntegrationService, then its options');
  }
  const settings = parseSettings(options);
  const store =
    typeof settings.store === 'string' ? await Store.open(settings.store, settings) : settings.store;
  try {
    const database = await store.use<Tables>(SCHEMA);
    if (!kms.tracker.closed) return new Keyrings(new Runtime(kms, database, settings), store);
    await database.close();
    throw closed();
  } finally {
    if (store !== settings.store) await store.close();
  }
}

/** The keyrings in one store. */
export class Keyrings {
  readonly #runtime: Runtime;
  readonly #store: Store;

  /** @internal */
  constructor(runtime: Runtime, store: Store) {
    this.#runtime = runtime;
    this.#store = store;
  }

  async create(name: string, options: CreateOptions): Promise<Keyring> {
    return new Keyring(this.#runtime, await this.#create('symmetric', name, options));
  }

  /** Cached, so it can be called for each request. */
  async get(name: string, options?: CallOptions): Promise<Keyring> {
    return new Keyring(this.#runtime, await this.#get('symmetric', name, options));
  }

  async createPublic(name: string, options: CreatePublicOptions): Promise<PublicKeyring> {
    return new PublicKeyring(this.#runtime, await this.#create('public-key', name, options));
  }

  async getPublic(name: string, options?: CallOptions): Promise<PublicKeyring> {
    return new PublicKeyring(this.#runtime, await this.#get('public-key', name, options));
  }

  /** Every keyring with its usage and health, by name. */
  list(options?: CallOptions): Promise<KeyringInfo[]> {
    const { usage, database } = this.#runtime;
    return this.#runtime.run(onAll('keyringList'), undefined, options, async ({ signal }) => {
      await waitFor(usage.save(), signal);
      return (await waitFor(readKeyrings(database.db), signal)).map(infoOf);
    });
  }

  /** Rewraps every keyring. It goes on past one that fails, and throws at the end. */
  rewrap(options?: CallOptions): Promise<KeyringInfo[]> {
    return this.#runtime.run(onAll('keyringRewrapAll'), undefined, options, async (call) => {
      const results: KeyringInfo[] = [];
      const failures: KmsError[] = [];
      const records = await readKeyrings(this.#runtime.database.db);
      for (const record of records) {
        try {
          results.push(await new BaseKeyring(this.#runtime, record).rewrap(onBehalfOf(call)));
        } catch (error) {
          if (endsAllWork(error as KmsError)) throw error;
          failures.push(error as KmsError);
        }
      }
      throwFirst(failures, `${failures.length} of ${records.length} keyrings were not wholly rewrapped`);
      return results;
    });
  }

  /** Every keyring, in one message under `keyId`. */
  backup(options: BackupOptions): Promise<BackupResult> {
    const spec = { ...onAll('keyringBackup'), keyless: false, takes: ['keyId'] };
    return this.#runtime.run(spec, options?.keyId, options, (call) => writeBackup(this.#runtime, call));
  }

  /** Adds what the store lacks. It drops nothing, reinstates nothing, and leaves what was destroyed so. */
  restore(backup: Uint8Array, options?: RestoreOptions): Promise<RestoreResult> {
    const resurrect: unknown = options?.resurrect ?? [];
    const spec = { ...onAll('keyringRestore'), takes: ['resurrect'] };
    return Input.lend(backup, { ...CIPHERTEXT, what: 'the backup' }, (input) =>
      this.#runtime.run(spec, undefined, options, async (call) => {
        if (!Array.isArray(resurrect)) throw badArgument('resurrect must be a list of names');
        const names = resurrect.map(checkName);
        return restore(this.#runtime, await readBackup(this.#runtime, input.bytes, call), names, call);
      }),
    );
  }

  /** Saves usage, wipes opened versions and closes the store. The service stays open. */
  close(): Promise<void> {
    return this.#runtime.close();
  }

  /**
   * A keyring of either kind.
   * @internal
   */
  async getAny(name: string, options?: CallOptions): Promise<Keyring | PublicKeyring> {
    const record = await this.#get(undefined, name, options);
    return new (record.kind === 'symmetric' ? Keyring : PublicKeyring)(this.#runtime, record);
  }

  /**
   * Tells a store that has been emptied from a new one.
   * @internal
   */
  async hasDestroyed(): Promise<boolean> {
    const query = this.#runtime.database.db.selectFrom('polykms_destroyed_keyrings').select('id').limit(1);
    return (await query.executeTakeFirst()) !== undefined;
  }

  /**
   * For add-ons that keep their tables beside these.
   * @internal
   */
  get store(): Store {
    return this.#store;
  }

  /** @internal */
  get kms(): KMSIntegrationService {
    return this.#runtime.kms;
  }

  #create(kind: Policy['kind'], name: string, given: CommonCreateOptions): Promise<KeyringRecord> {
    const { lifecycle, records } = this.#runtime;
    const options = { ...given };
    const spec = { ...onNamed('keyringCreate', name), takes: ['keyId', 'ifAbsent', ...POLICY_OPTIONS[kind]] };
    return this.#runtime.run(spec, options.keyId, given, async (call) => {
      const ifAbsent = checkFlag(options.ifAbsent, 'ifAbsent');
      const created = await lifecycle.create(checkName(name), call.keyId, parsePolicy(kind, options), call);
      if (created) return created;
      const existing = ifAbsent && (await records.named(name, call.signal));
      if (!existing) throw conflict(`there is a keyring named ${quote(name)} already`);
      if (existing.kind === kind && existing.keyId === call.keyId) return existing;
      throw conflict(
        `${quote(name)} is a ${existing.kind} keyring under the key ${quote(existing.keyId)} already`,
      );
    });
  }

  #get(kind: Policy['kind'] | undefined, name: string, options: unknown): Promise<KeyringRecord> {
    return this.#runtime.run(
      { ...onNamed('keyringGet', name), keyless: true },
      undefined,
      options,
      async (call) => {
        const record = await this.#runtime.records.named(checkName(name), call.signal);
        if (!record) throw notFound(name);
        if (kind && record.kind !== kind)
          throw badArgument(`${quote(name)} is a ${record.kind} keyring, not a ${kind} one`);
        return record;
      },
    );
  }
}

function onNamed(operation: string, name: unknown): CallSpec {
  return { operation, resource: isName(name) ? `keyrings/${name}` : undefined };
}

function onAll(operation: string): CallSpec {
  return { operation, keyless: true, resource: 'keyrings' };
}
