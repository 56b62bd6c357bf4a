import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { KmsError, KMSIntegrationService } from '../../src/index.js';

/** A service that is closed when the running test ends. */
export function service(options) {
  const kms = new KMSIntegrationService(options);
  onTestFinished(() => kms.close());
  return kms;
}

/** The `KmsError` that `promise` rejects with. */
export async function failureOf(promise) {
  const error = await promise.then(
    () => expect.unreachable('the call should have failed'),
    (caught) => caught,
  );
  expect(error).toBeInstanceOf(KmsError);
  return error;
}

export const codeOf = async (promise) => (await failureOf(promise)).code;

/** What `stream` makes of `bytes`, fed in chunks of `size`. */
export async function through(stream, bytes, size = 65_536) {
  function* chunks() {
    for (let offset = 0; offset < bytes.length; offset += size) yield bytes.subarray(offset, offset + size);
  }
  return pipeline(Readable.from(chunks()), stream, buffer);
}

const FAILURES = {
  down: () => new KmsError('ERR_PROVIDER_UNAVAILABLE', 'it is down', { reason: 'outage' }),
  deny: () => new KmsError('ERR_ACCESS_DENIED', 'access denied'),
  disabled: () => new KmsError('ERR_KEY_DISABLED', 'the key is disabled'),
  missing: () => new KmsError('ERR_KEY_NOT_FOUND', 'no such key'),
};

/**
 * A provider as a user would write one, for tests of the core that need exact control. Set `fault` to a key of
 * FAILURES, 'hang' or 'wrong-key', `delay` to milliseconds, or `gate` to a promise that each call waits for.
 */
export class OwnProvider {
  calls = { wrap: 0, unwrap: 0 };
  fault;
  delay = 0;
  gate;
  #id = randomBytes(8);
  #key = randomBytes(32);

  constructor(settings = {}) {
    Object.assign(this, { retries: 0 }, settings);
  }

  owns({ providerId, providerInfo }) {
    return providerId === 'own' && this.#id.equals(providerInfo);
  }

  async wrap(dataKey, { aad }) {
    await this.#act('wrap');
    const iv = randomBytes(12);
    const cipher = createCipheriv('aes-256-gcm', this.#key, iv).setAAD(aad);
    const wrapped = Buffer.concat([iv, cipher.update(dataKey), cipher.final(), cipher.getAuthTag()]);
    return { providerId: 'own', providerInfo: this.#id, wrapped };
  }

  async unwrap({ wrapped }, { aad }) {
    if ((await this.#act('unwrap')) === 'wrong-key') return randomBytes(32);
    try {
      const decipher = createDecipheriv('aes-256-gcm', this.#key, wrapped.subarray(0, 12)).setAAD(aad);
      const dataKey = decipher.update(wrapped.subarray(12, -16));
      decipher.setAuthTag(wrapped.subarray(-16)).final();
      return dataKey;
    } catch {
      throw new KmsError('ERR_INVALID_CIPHERTEXT', 'the copy has been altered');
    }
  }

  async #act(action) {
    const { fault } = this;
    this.calls[action]++;
    if (fault === 'hang') await new Promise(() => {});
    if (this.delay) await sleep(this.delay);
    await this.gate;
    if (fault in FAILURES) throw FAILURES[fault]();
    return fault;
  }
}

/** Holds a provider's calls until the returned function is called. */
export function hold(provider) {
  let open;
  provider.gate = new Promise((resolve) => (open = resolve));
  return open;
}
