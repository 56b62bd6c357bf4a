import type { KeyManagementServiceClient } from '@google-cloud/kms';
import { errorName, KmsError, unavailable } from '../../errors.js';
import { untilAborted } from './abort.js';
import type { GcpOptions } from './options.js';
import { sdkOptions } from './sdk-options.js';

export type SdkClass = typeof KeyManagementServiceClient;

interface Stub {
  close(): void;
  getChannel(): { getConnectivityState(connect: boolean): number };
}

const CHANNEL_CONNECTING = 1;
/** gRPC waits for ever on a peer that accepts a connection and then says nothing. */
const STALL_LIMIT_MS = 10_000;

/** One client of the SDK, with its credentials and its channel. */
export class Connection {
  /** Settles when the work on this machine is done. Finding credentials may take the network, and longer. */
  readonly built: Promise<unknown>;
  readonly #started: Promise<KeyManagementServiceClient>;
  #stub?: Stub;
  #failed = false;
  #stalledSince = Infinity;

  constructor(Sdk: SdkClass, options: GcpOptions) {
    const building = sdkOptions(options).then(
      (given) => new Sdk(given as ConstructorParameters<SdkClass>[0]),
    );
    this.#started = this.#start(building);
    this.#started.catch(() => (this.#failed = true));
    this.built = Promise.allSettled([building]);
  }

  /** The SDK remembers that a client failed to start, so only a new one can recover. */
  get broken(): boolean {
    return this.#failed || (Date.now() - this.#stalledSince > STALL_LIMIT_MS && this.#opening);
  }

  /** Never lends a client that failed to start: a call on one raises an unhandled rejection. */
  async use<T>(signal: AbortSignal, action: (sdk: KeyManagementServiceClient) => Promise<T>): Promise<T> {
    try {
      return await action(await untilAborted(this.#started, signal));
    } finally {
      this.#stalledSince = this.#opening ? Math.min(this.#stalledSince, Date.now()) : Infinity;
    }
  }

  /** Not the SDK's `close()`, which first starts two more clients and leaves their failures unhandled. */
  close(): void {
    this.#started.then(() => this.#stub?.close()).catch(() => {});
  }

  get #opening(): boolean {
    return !this.#stub || this.#stub.getChannel().getConnectivityState(false) === CHANNEL_CONNECTING;
  }

  async #start(building: Promise<KeyManagementServiceClient>): Promise<KeyManagementServiceClient> {
    try {
      const sdk = await building;
      this.#stub = (await sdk.initialize()) as unknown as Stub;
      return sdk;
    } catch (error) {
      if (error instanceof KmsError) throw error;
      throw unavailable('credentials', `cannot load usable Google Cloud credentials (${errorName(error)})`);
    }
  }
}
