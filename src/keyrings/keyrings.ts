import { closed } from '../abort.js';
import { quote } from '../errors.js';
import { badArgument } from '../operations/arguments.js';
import type { CallOptions, CallSpec } from '../operations/call.js';
import type { KMSIntegrationService } from '../service.js';
import { Store } from '../store/store.js';
import { infoOf, type KeyringInfo } from './info.js';
import { Keyring } from './keyring.js';
import { checkName, isName, type KeyringsOptions, parsePolicy, parseSettings } from './options.js';
import { conflict, type KeyringRecord, notFound, type Policy, type RotateAfter } from './records.js';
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

const POLICY_OPTIONS = {
  symmetric: ['rotateAfter'],
  'public-key': ['validDays', 'maxPerDay', 'modulusLength'],
};

/** Opens the store, and creates or updates its tables. */
export async function openKeyrings(kms: KMSIntegrationService, options: KeyringsOptions): Promise<Keyrings> {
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

  /** Every keyring with its usage and health, by name. */
  list(options?: CallOptions): Promise<KeyringInfo[]> {
    const { usage, database } = this.#runtime;
    return this.#runtime.run(onAll('keyringList'), undefined, options, async ({ signal }) => {
      await waitFor(usage.save(), signal);
      return (await waitFor(readKeyrings(database.db), signal)).map(infoOf);
    });
  }

  /** Saves usage, wipes opened versions and closes the store. The service stays open. */
  close(): Promise<void> {
    return this.#runtime.close();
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
      const created = await lifecycle.create(checkName(name), call.keyId, parsePolicy(kind, options), call);
      if (created) return created;
      const existing = options.ifAbsent === true && (await records.named(name, call.signal));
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
