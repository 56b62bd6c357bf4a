import type { KeyManagementServiceClient } from '@google-cloud/kms';
import { aborted, until } from '../../abort.js';
import { errorName, KmsError, unavailable } from '../../errors.js';
import type { GcpOptions } from './options.js';
import { sdkOptions } from './sdk-options.js';

export type SdkClass = typeof KeyManagementServiceClient;

interface Stub {
  close(): void;
  getChannel(): { getConnectivityState(connect: boolean): number };
}

const CHANNEL_CONNECTING = 1;
const CHANNEL_FAILING = 3;
/**
 * A channel that has not connected by then is given up. gRPC would wait for ever on a silent peer, and its
 * attempts to reconnect would keep the process alive.
 */
const STALL_LIMIT_MS = 10_000;

/** One client of the SDK, with its credentials and its channel. */
export class Connection {
  /** Settles when the work on this machine is done. Finding credentials may take the network, and longer. */
  readonly built: Promise<unknown>;
  readonly #started: Promise<KeyManagementServiceClient>;
  #stub?: Stub;
  #failed = false;
  #stallTimer?: NodeJS.Timeout;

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
    return this.#failed;
  }

  /** Never lends a client that failed to start: a call on one raises an unhandled rejection. */
  async use<T>(signal: AbortSignal, action: (sdk: KeyManagementServiceClient) => Promise<T>): Promise<T> {
    try {
      return await action(await until(signal, this.#started));
    } catch (error) {
      throw signal.aborted ? aborted() : error;
    } finally {
      this.#watchForStall();
    }
  }

  /** Not the SDK's `close()`, which first starts two more clients and leaves their failures unhandled. */
  close(): void {
    this.#started.then(() => this.#stub?.close()).catch(() => {});
  }

  get #opening(): boolean {
    const state = this.#stub?.getChannel().getConnectivityState(false) ?? CHANNEL_CONNECTING;
    return state === CHANNEL_CONNECTING || state === CHANNEL_FAILING;
  }

  #watchForStall(): void {
    if (!this.#opening) {
      clearTimeout(this.#stallTimer);
      this.#stallTimer = undefined;
      return;
    }
    this.#stallTimer ??= setTimeout(() => {
      this.#stallTimer = undefined;
      if (!this.#opening) return;
      this.#failed = true;
      this.close();
    }, STALL_LIMIT_MS).unref();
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
