import { badConfig } from '../config/check.js';
import type { Context } from '../context.js';
import { invalid } from '../envelope/format.js';
import { KmsError, quote } from '../errors.js';
import { wipe } from '../key-bytes.js';
import { onBehalfOf } from '../keyrings/custody.js';
import type { Keyring, Keyrings } from '../keyrings/index.js';
import type { Call } from '../operations/call.js';
import type { Sealed } from './rows.js';
import type { JsonValue } from './value.js';

export const SECRETS_KEYRING = 'polykms-secrets';

/** Turns values into tokens under the store's keyring for secrets, which the first write creates. */
export class Sealer {
  #keyring: Keyring | undefined;

  constructor(
    private readonly keyrings: Keyrings,
    private readonly keyId: string | undefined,
  ) {}

  seal(path: string, version: number, json: string, call: Call): Promise<string> {
    const options = { ...onBehalfOf(call), context: contextOf(path, version) };
    return this.#use(call, true, (keyring) => keyring.encrypt(json, options));
  }

  async open(path: string, { version, token }: Sealed, call: Call): Promise<JsonValue> {
    const options = { ...onBehalfOf(call), context: contextOf(path, version) };
    let plaintext: Buffer | undefined;
    try {
      plaintext = await this.#use(call, false, (keyring) => keyring.decrypt(token, options));
      return JSON.parse(plaintext.toString()) as JsonValue;
    } catch (error) {
      if (error instanceof KmsError && error.code !== 'ERR_INVALID_CIPHERTEXT') throw error;
      throw invalid(
        `version ${version} of the secret ${quote(path)} has been altered, or was written for another path, version or keyring`,
      );
    } finally {
      wipe(plaintext);
    }
  }

  async #use<T>(call: Call, writing: boolean, work: (keyring: Keyring) => Promise<T>): Promise<T> {
    const keyring = (this.#keyring ??= await this.#find(call, writing));
    try {
      if (writing && this.keyId !== undefined && this.keyId !== keyring.keyId) {
        throw badConfig(
          `this store's secrets are under the key ${quote(keyring.keyId)}, not ${quote(this.keyId)}`,
        );
      }
      return await work(keyring);
    } catch (error) {
      // It may have been destroyed, and its name given to another.
      if (isMissing(error)) this.#keyring = undefined;
      throw error;
    }
  }

  async #find(call: Call, writing: boolean): Promise<Keyring> {
    const { keyrings, keyId } = this;
    if (writing && keyId !== undefined) {
      try {
        return await keyrings.create(SECRETS_KEYRING, { ...onBehalfOf(call), keyId, ifAbsent: true });
      } catch (error) {
        if ((error as KmsError).code !== 'ERR_CONFLICT') throw error;
      }
    }
    return keyrings.get(SECRETS_KEYRING, onBehalfOf(call)).catch((error: unknown) => {
      if (!writing || !isMissing(error)) throw error;
      throw badConfig(`the first secret needs a key, to create the keyring ${quote(SECRETS_KEYRING)} under`);
    });
  }
}

function isMissing(error: unknown): boolean {
  return (error as KmsError).code === 'ERR_KEY_NOT_FOUND';
}

/** What keeps a row from serving as another. */
function contextOf(path: string, version: number): Context {
  return { 'polykms-secret': path, 'polykms-secret-version': String(version) };
}
