import { quote } from '../errors.js';
import { badArgument } from '../operations/arguments.js';
import type { Call, CallOptions } from '../operations/call.js';
import { claimedId, numberOf } from './ids.js';
import { infoOf, type KeyringInfo } from './info.js';
import { type Operation, specFor } from './operations.js';
import { gone, type Identity, type KeyringRecord } from './records.js';
import { rewrapAll } from './rewrap.js';
import { readKeyring } from './rows.js';
import type { Runtime } from './runtime.js';
import { waitFor } from './waiting.js';

export interface DestroyOptions extends CallOptions {
  /** The keyring's name. */
  confirm: string;
}

/** What both kinds of keyring can do. It stands for one keyring, never for a later one of the same name. */
export class BaseKeyring {
  readonly name: string;
  /** The key whose providers protect its versions. */
  readonly keyId: string;
  /** @internal */
  protected readonly identity: Identity;
  /** @internal */
  protected readonly resource: string;
  readonly #runtime: Runtime;

  /** @internal */
  constructor(runtime: Runtime, { id, name, keyId, kind }: Identity) {
    this.name = name;
    this.keyId = keyId;
    this.identity = { id, name, keyId, kind };
    this.resource = `keyrings/${name}`;
    this.#runtime = runtime;
  }

  /** The version that a token, term, HMAC or sealed message claims, if it names this keyring. No I/O. */
  versionOf(text: string): number | undefined {
    const id = claimedId(text);
    return id?.startsWith(this.identity.id) ? numberOf(id) : undefined;
  }

  /** Fresh from the store. */
  info(options?: CallOptions): Promise<KeyringInfo> {
    return this.report('keyringInfo', options, (call) => this.#read(call));
  }

  /** Makes a new active version. Calls that overlap, in any process, may share one. */
  rotate(options?: CallOptions): Promise<KeyringInfo> {
    return this.report('keyringRotate', options, (call) =>
      this.#runtime.lifecycle.rotate(this.identity, call),
    );
  }

  /** Puts every version, revoked ones too, under today's providers. Tokens and files stay as they are. */
  rewrap(options?: CallOptions): Promise<KeyringInfo> {
    return this.report('keyringRewrap', options, async (call) => {
      await rewrapAll(this.#runtime, this.identity, call);
      return this.#read(call);
    });
  }

  /** Stops all use until `reinstate`. Other processes follow within their `refreshInterval`. */
  revoke(options?: CallOptions): Promise<KeyringInfo> {
    return this.report('keyringRevoke', options, (call) =>
      this.#runtime.lifecycle.setRevoked(this.identity, true, call),
    );
  }

  reinstate(options?: CallOptions): Promise<KeyringInfo> {
    return this.report('keyringReinstate', options, (call) =>
      this.#runtime.lifecycle.setRevoked(this.identity, false, call),
    );
  }

  /** What was written under it neither opens nor is found until `reinstateVersion`. */
  revokeVersion(version: number, options?: CallOptions): Promise<KeyringInfo> {
    return this.report('keyringRevokeVersion', options, (call) =>
      this.#runtime.lifecycle.setVersionRevoked(this.identity, checkVersion(version), true, call),
    );
  }

  reinstateVersion(version: number, options?: CallOptions): Promise<KeyringInfo> {
    return this.report('keyringReinstateVersion', options, (call) =>
      this.#runtime.lifecycle.setVersionRevoked(this.identity, checkVersion(version), false, call),
    );
  }

  /** Deletes every version of a revoked keyring, and so all that was encrypted under it. */
  destroy(options: DestroyOptions): Promise<void> {
    return this.run('keyringDestroy', options, (call) => {
      if (options?.confirm !== this.name) {
        throw badArgument(`destroying a keyring loses its data for good; pass confirm: ${quote(this.name)}`);
      }
      return this.#runtime.lifecycle.destroy(this.identity, call);
    });
  }

  /** @internal */
  protected get runtime(): Runtime {
    return this.#runtime;
  }

  /** @internal */
  protected run<T>(
    operation: Operation,
    options: unknown,
    work: (call: Call) => T | Promise<T>,
    discard?: (withheld: T) => void,
  ): Promise<T> {
    return this.#runtime.run(specFor(operation, this.resource), this.identity.keyId, options, work, discard);
  }

  /** @internal */
  protected report(
    operation: Operation,
    options: unknown,
    work: (call: Call) => Promise<KeyringRecord>,
  ): Promise<KeyringInfo> {
    return this.run(operation, options, async (call) => infoOf(await work(call)));
  }

  async #read({ signal }: Call): Promise<KeyringRecord> {
    const { usage, database, records } = this.#runtime;
    await waitFor(usage.save(), signal);
    const startedAt = performance.now();
    const record = await waitFor(readKeyring(database.db, 'id', this.identity.id), signal);
    records.put(this.identity.id, record, startedAt);
    if (!record) throw gone(this.identity);
    return record;
  }
}

function checkVersion(version: number): number {
  if (Number.isSafeInteger(version) && version > 0) return version;
  throw badArgument('a version is a whole number, 1 or more');
}
