import type { KeyManagementServiceClient, protos } from '@google-cloud/kms';
import { errorName, KmsError, unavailable } from '../../errors.js';
import { loadPeer } from '../load-peer.js';
import { translate } from './errors.js';
import type { GcpOptions } from './options.js';
import { sdkOptions } from './sdk-options.js';

export type CryptoKey = protos.google.cloud.kms.v1.ICryptoKey;
export type CryptoKeyVersion = protos.google.cloud.kms.v1.ICryptoKeyVersion;

interface Replies {
  encrypt: protos.google.cloud.kms.v1.IEncryptResponse;
  decrypt: protos.google.cloud.kms.v1.IDecryptResponse;
  asymmetricSign: protos.google.cloud.kms.v1.IAsymmetricSignResponse;
  getPublicKey: protos.google.cloud.kms.v1.IPublicKey;
  createKeyRing: protos.google.cloud.kms.v1.IKeyRing;
  createCryptoKey: CryptoKey;
  getCryptoKey: CryptoKey;
  updateCryptoKeyPrimaryVersion: CryptoKey;
  createCryptoKeyVersion: CryptoKeyVersion;
  getCryptoKeyVersion: CryptoKeyVersion;
  updateCryptoKeyVersion: CryptoKeyVersion;
}

interface Items {
  listCryptoKeys: CryptoKey;
  listCryptoKeyVersions: CryptoKeyVersion;
}

type Request = Record<string, unknown> &
  ({ name: string } | { parent: string } | { cryptoKeyVersion: { name: string } });
type Outcome = [reply: unknown, nextPage?: Request | null];
type ApiCall = (request: Request, options: object) => Promise<Outcome> & { cancel(): void };

interface Stub {
  close(): void;
  getChannel(): { getConnectivityState(connect: boolean): number };
}

interface Connection {
  /** Settles once the credentials are loaded. */
  readonly ready: Promise<{ sdk: KeyManagementServiceClient; stub: Stub }>;
  /** When a call first gave up waiting for it to open. */
  stalledSince?: number;
}

const CHANNEL_CONNECTING = 1;
/** gRPC waits for ever on a peer that accepts a connection and then says nothing. */
const STALL_LIMIT_MS = 10_000;
/** The SDK must have a deadline. This one is out of the way of the caller's signal. */
const SDK_TIMEOUT_MS = 3_600_000;

/** Single, cancellable attempts through the SDK, which fail only with a `KmsError`. */
export class GcpClient {
  readonly #options: GcpOptions;
  #Sdk?: typeof KeyManagementServiceClient;
  #connection?: Connection;
  #closed = false;

  constructor(options: GcpOptions) {
    this.#options = options;
  }

  async prepare(): Promise<typeof KeyManagementServiceClient> {
    return (this.#Sdk ??= (
      await loadPeer('@google-cloud/kms', () => import('@google-cloud/kms'))
    ).KeyManagementServiceClient);
  }

  async call<M extends keyof Replies>(method: M, request: Request, signal: AbortSignal): Promise<Replies[M]> {
    const [reply] = await this.#send(method, request, signal);
    return reply as Replies[M];
  }

  /** Pages by hand, because the SDK's own paging cannot be cancelled. */
  async list<M extends keyof Items>(method: M, parent: string, signal: AbortSignal): Promise<Items[M][]> {
    const items: Items[M][] = [];
    let request: Request | null | undefined = { parent, pageSize: 1000 };
    while (request) {
      const [page, next]: Outcome = await this.#send(method, request, signal);
      items.push(...(page as Items[M][]));
      request = next;
    }
    return items;
  }

  close(): void {
    this.#closed = true;
    this.#disconnect();
  }

  async #send(method: string, request: Request, signal: AbortSignal): Promise<Outcome> {
    const Sdk = await this.prepare();
    if (this.#closed) throw new KmsError('ERR_CLOSED', 'the Cloud KMS provider is closed');
    if (signal.aborted) throw aborted();
    const connection = this.#connect(Sdk);
    const { sdk, stub } = await untilAborted(connection.ready, signal, () => {
      connection.stalledSince ??= Date.now();
    });
    if (signal.aborted) throw aborted();

    // The SDK's public methods cannot be cancelled. They add nothing to these but the routing header.
    const [field, resource] = routeOf(request);
    const pending = (sdk.innerApiCalls[method] as ApiCall)(request, {
      retry: null,
      timeout: SDK_TIMEOUT_MS,
      autoPaginate: false,
      otherArgs: { headers: { 'x-goog-request-params': `${field}=${encodeURIComponent(resource)}` } },
    });
    const cancel = (): void => pending.cancel();
    signal.addEventListener('abort', cancel);
    try {
      return await pending;
    } catch (error) {
      throw signal.aborted ? aborted() : translate(error, method, resource);
    } finally {
      signal.removeEventListener('abort', cancel);
      const stalled = stub.getChannel().getConnectivityState(false) === CHANNEL_CONNECTING && signal.aborted;
      connection.stalledSince = stalled ? (connection.stalledSince ?? Date.now()) : undefined;
    }
  }

  #connect(Sdk: typeof KeyManagementServiceClient): Connection {
    if (Date.now() - (this.#connection?.stalledSince ?? Infinity) > STALL_LIMIT_MS) this.#disconnect();
    if (this.#connection) return this.#connection;

    const connection = { ready: open(Sdk, this.#options) };
    // A client remembers that it failed to start, so the next call gets a new one.
    connection.ready.catch(() => {
      if (this.#connection === connection) this.#connection = undefined;
    });
    return (this.#connection = connection);
  }

  /** Not the SDK's `close()`, which first starts two more clients and leaves their failures unhandled. */
  #disconnect(): void {
    this.#connection?.ready.then(({ stub }) => stub.close()).catch(() => {});
    this.#connection = undefined;
  }
}

async function open(Sdk: typeof KeyManagementServiceClient, options: GcpOptions): Connection['ready'] {
  try {
    const sdk = new Sdk((await sdkOptions(options)) as ConstructorParameters<typeof Sdk>[0]);
    // A call on a client that has failed to start raises an unhandled rejection.
    return { sdk, stub: (await sdk.initialize()) as unknown as Stub };
  } catch (error) {
    if (error instanceof KmsError) throw error;
    throw unavailable('credentials', `cannot load usable Google Cloud credentials (${errorName(error)})`);
  }
}

/** Google's front end reads the resource from a header, to send the call to the key's location. */
function routeOf(request: Request): [field: string, resource: string] {
  if (typeof request.name === 'string') return ['name', request.name];
  if (typeof request.parent === 'string') return ['parent', request.parent];
  return ['crypto_key_version.name', (request.cryptoKeyVersion as { name: string }).name];
}

function untilAborted<T>(promise: Promise<T>, signal: AbortSignal, onAbort: () => void): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => {
      onAbort();
      reject(aborted());
    };
    signal.addEventListener('abort', giveUp);
    void promise.then(resolve, reject).finally(() => signal.removeEventListener('abort', giveUp));
  });
}

export function aborted(): KmsError {
  return new KmsError('ERR_ABORTED', 'the call to Cloud KMS was cancelled');
}
