import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import type * as Sdk from '@aws-sdk/client-kms';
import { errorName, KmsError, unavailable } from '../../errors.js';
import { wipe } from '../../key-bytes.js';
import { loadPeer } from '../load-peer.js';
import { badReply, translateError } from './errors.js';
import { mayName, parseKeyArn, type Home, type KeyName } from './names.js';
import type { AwsOptions } from './options.js';

interface Operations {
  Encrypt: [Sdk.EncryptRequest, Sdk.EncryptResponse];
  Decrypt: [Sdk.DecryptRequest, Sdk.DecryptResponse];
  CreateKey: [Sdk.CreateKeyRequest, Sdk.CreateKeyResponse];
  CreateAlias: [Sdk.CreateAliasRequest, object];
  DescribeKey: [Sdk.DescribeKeyRequest, Sdk.DescribeKeyResponse];
  ListAliases: [Sdk.ListAliasesRequest, Sdk.ListAliasesResponse];
  RotateKeyOnDemand: [Sdk.RotateKeyOnDemandRequest, Sdk.RotateKeyOnDemandResponse];
  EnableKey: [Sdk.EnableKeyRequest, object];
  DisableKey: [Sdk.DisableKeyRequest, object];
  GetPublicKey: [Sdk.GetPublicKeyRequest, Sdk.GetPublicKeyResponse];
  Sign: [Sdk.SignRequest, Sdk.SignResponse];
}

/** The SDK behind one call that ends with its signal and fails only with a `KmsError`. */
export class AwsClient {
  readonly home: Home;
  readonly #options: AwsOptions;
  #connection?: Promise<{ sdk: typeof Sdk; client: Sdk.KMSClient }>;
  // Made here because the SDK, left to itself, makes one agent for each of its concurrent first calls.
  readonly #agents = {
    httpAgent: new HttpAgent({ keepAlive: true, maxSockets: 50 }),
    httpsAgent: new HttpsAgent({ keepAlive: true, maxSockets: 50 }),
  };

  constructor(options: AwsOptions & Home) {
    this.home = { region: options.region, accountId: options.accountId };
    this.#options = options;
  }

  async prepare(): Promise<void> {
    await this.#connect();
  }

  close(): void {
    for (const agent of Object.values(this.#agents)) agent.destroy();
  }

  /** Settles when the signal fires: the SDK does not, while it waits for credentials. */
  send<Name extends keyof Operations>(
    operation: Name,
    input: Operations[Name][0],
    signal: AbortSignal,
  ): Promise<Operations[Name][1]> {
    return new Promise((resolve, reject) => {
      const abort = (): void => reject(new KmsError('ERR_ABORTED', `AWS KMS ${operation} was abandoned`));
      if (signal.aborted) return abort();
      signal.addEventListener('abort', abort, { once: true });
      this.#send(operation, input, signal)
        .then((reply) => (signal.aborted ? wipe(reply.Plaintext) : resolve(reply)))
        .catch(reject)
        .finally(() => signal.removeEventListener('abort', abort));
    });
  }

  /** The key that a reply names, which must be one that `name` stands for. */
  answeredBy(operation: keyof Operations, name: KeyName, repliedArn: unknown): KeyName {
    const arn = parseKeyArn(repliedArn);
    if (arn && mayName(name, arn)) return arn;
    if (!arn || name.partition || !mayName({ ...name, accountId: undefined }, arn)) {
      throw badReply(operation, name.text);
    }
    throw new KmsError('ERR_CONFIG', `the AWS credentials reach ${arn.text}, which is not in accountId`);
  }

  async #send(operation: keyof Operations, input: object, signal: AbortSignal): Promise<Sdk.DecryptResponse> {
    const { sdk, client } = await this.#connect();
    try {
      // Asked for apart, or a refusal by STS or SSO would read as a refusal by KMS. The SDK caches them.
      await client.config.credentials();
    } catch (error) {
      throw unavailable('credentials', `cannot get AWS credentials (${errorName(error)})`);
    }
    try {
      // `send` has checked the types, and all commands are made and sent alike.
      const Command = sdk[`${operation}Command`] as typeof Sdk.DecryptCommand;
      return await client.send(new Command(input), { abortSignal: signal });
    } catch (error) {
      const { KeyId, AliasName } = input as { KeyId?: string; AliasName?: string };
      const name = AliasName ?? KeyId ?? 'the account';
      throw translateError(
        error,
        operation,
        name.startsWith('arn:') ? name : `${name} in ${this.home.region}`,
      );
    }
  }

  #connect(): Promise<{ sdk: typeof Sdk; client: Sdk.KMSClient }> {
    return (this.#connection ??= loadPeer('@aws-sdk/client-kms', () => import('@aws-sdk/client-kms')).then(
      (sdk) => ({ sdk, client: new sdk.KMSClient(this.#settings()) }),
    ));
  }

  #settings(): Sdk.KMSClientConfig {
    const { accessKeyId, secretAccessKey, sessionToken, credentials, profile, endpoint } = this.#options;
    return {
      region: this.home.region,
      credentials:
        accessKeyId && secretAccessKey ? { accessKeyId, secretAccessKey, sessionToken } : credentials,
      profile,
      endpoint,
      maxAttempts: 1,
      // Pinned against the environment: "adaptive" delays calls, and "auto" asks the metadata service.
      retryMode: 'standard',
      defaultsMode: 'standard',
      requestHandler: this.#agents,
    };
  }
}
