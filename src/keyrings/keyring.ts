import type { Context } from '../context.js';
import { wipe } from '../key-bytes.js';
import type { Call, CallOptions, CryptoOptions } from '../operations/call.js';
import { Input } from '../operations/input.js';
import type { KmsStream } from '../operations/streams.js';
import { BaseKeyring } from './base-keyring.js';
import { batch } from './batch.js';
import { idIn, PREFIXES } from './ids.js';
import type { KeyringInfo } from './info.js';
import { type Operation, specFor } from './operations.js';
import { checkFlag, parsePolicy } from './options.js';
import type { RotateAfter } from './records.js';
import { decryptStream, encryptStream, type StreamDetails } from './streams.js';
import { checkField, hmacFor, hmacMatches, termFor } from './tags.js';
import { decodeToken, isDeterministic, isPlainText, openToken, sealToken, VALUE } from './token.js';
import { chain } from './waiting.js';

export interface TokenOptions extends CallOptions {
  /** Authenticated and not stored: a read must give exactly the same pairs. */
  context?: Context;
}

export interface EncryptOptions extends TokenOptions {
  /** Equal values with equal contexts give equal tokens under one version, which shows that they are equal. */
  deterministic?: boolean;
}

export interface SearchOptions extends CallOptions {
  /** Skips the read of the store, and so may miss rows under a version that another process has just made. */
  allowStale?: boolean;
}

/** A stored, versioned key that turns values into short tokens. A string stands for its UTF-8 bytes. */
export class Keyring extends BaseKeyring {
  encrypt(value: Uint8Array | string, options?: EncryptOptions): Promise<string> {
    const deterministic = options?.deterministic;
    if (isPlainText(value)) {
      return this.run('keyringEncrypt', options, (call) => this.#seal(call, { bytes: value }, deterministic));
    }
    return this.#withValue('keyringEncrypt', value, options, (call, input) =>
      this.#seal(call, input, deterministic),
    );
  }

  decrypt(token: string, options?: TokenOptions): Promise<Buffer> {
    const open = (call: Call): Buffer | Promise<Buffer> => {
      const id = idIn(token, 'token');
      const bytes = decodeToken(token);
      return this.runtime.withVersion(this.identity, id, call, (keys) =>
        openToken(keys, bytes, call.context),
      );
    };
    return this.run('keyringDecrypt', options, open, wipe);
  }

  /** The same value under the active version. A deterministic token stays one unless `deterministic` is false. */
  reencrypt(token: string, options?: EncryptOptions): Promise<string> {
    const wanted = options?.deterministic;
    return this.run('keyringReencrypt', options, async (call) => {
      let deterministic = checkFlag(wanted, 'deterministic');
      const id = idIn(token, 'token');
      const bytes = decodeToken(token);
      const plaintext = await this.runtime.withVersion(this.identity, id, call, (keys) => {
        const plaintext = openToken(keys, bytes, call.context);
        deterministic ??= isDeterministic(keys, bytes, plaintext, call.context);
        return plaintext;
      });
      try {
        return await this.#seal(call, { bytes: plaintext }, deterministic);
      } finally {
        wipe(plaintext);
      }
    });
  }

  /** Every token, in order, or the first failure. */
  encryptMany(
    items: readonly { value: Uint8Array | string; context?: Context; deterministic?: boolean }[],
    options?: CallOptions,
  ): Promise<string[]> {
    return batch(items, options, ({ value, ...own }, shared) => this.encrypt(value, { ...own, ...shared }));
  }

  /** Every value, in order, or the first failure. */
  decryptMany(
    items: readonly { token: string; context?: Context }[],
    options?: CallOptions,
  ): Promise<Buffer[]> {
    return batch(
      items,
      options,
      ({ token, ...own }, shared) => this.decrypt(token, { ...own, ...shared }),
      wipe,
    );
  }

  /** Writes a message whose one copy is under the active version. Its context is stored, and not secret. */
  encryptStream(options?: CryptoOptions): KmsStream<StreamDetails> {
    return encryptStream(this.runtime, this.identity, this.#begin('keyringEncryptStream', options));
  }

  /** Releases only authenticated frames. The message is whole only if the stream ends without an error. */
  decryptStream(options?: CryptoOptions): KmsStream<StreamDetails> {
    return decryptStream(this.runtime, this.identity, this.#begin('keyringDecryptStream', options));
  }

  /** The term to store beside a value, under the active version. */
  blindIndex(field: string, value: Uint8Array | string, options?: CallOptions): Promise<string> {
    return this.#withValue('keyringBlindIndex', value, options, (call, input) => {
      checkField(field);
      return this.runtime.withActive(this.identity, call, (keys) => termFor(keys, field, input.bytes));
    });
  }

  /** The terms to search for: one for each version that is not revoked, newest first. */
  blindIndexTerms(field: string, value: Uint8Array | string, options?: SearchOptions): Promise<string[]> {
    const allowStale = options?.allowStale;
    return this.#withValue('keyringBlindIndexTerms', value, options, (call, input) => {
      checkField(field);
      return this.runtime.withEveryLive(this.identity, call, checkFlag(allowStale, 'allowStale'), (keys) =>
        termFor(keys, field, input.bytes),
      );
    });
  }

  /** The deterministic tokens to search for: one for each version that is not revoked, newest first. */
  deterministicTokens(value: Uint8Array | string, options?: TokenOptions & SearchOptions): Promise<string[]> {
    const allowStale = options?.allowStale;
    return this.#withValue('keyringDeterministicTokens', value, options, (call, input) =>
      this.runtime.withEveryLive(this.identity, call, checkFlag(allowStale, 'allowStale'), (keys) =>
        sealToken(keys, input.bytes, call.context, true),
      ),
    );
  }

  /** HMAC-SHA-256 under the active version, as text that names the version. */
  hmac(data: Uint8Array | string, options?: TokenOptions): Promise<string> {
    return this.#withValue('keyringHmac', data, options, (call, input) =>
      this.runtime.withActive(this.identity, call, (keys) => hmacFor(keys, input.bytes, call.context)),
    );
  }

  /** Throws where it cannot tell, as when the version is revoked or no provider answers. */
  verifyHmac(data: Uint8Array | string, hmac: string, options?: TokenOptions): Promise<boolean> {
    return this.#withValue('keyringVerifyHmac', data, options, async (call, input) => {
      if (typeof hmac === 'string' && !(hmac.startsWith(PREFIXES.hmac) && this.versionOf(hmac))) return false;
      const id = idIn(hmac, 'hmac');
      const { runtime, identity } = this;
      const isKnown =
        (await runtime.records.recent(identity, call.signal)).versions.has(id) ||
        (await runtime.records.fresh(identity, call.signal)).versions.has(id);
      return (
        isKnown &&
        runtime.withVersion(identity, id, call, (keys) => hmacMatches(keys, input.bytes, call.context, hmac))
      );
    });
  }

  /** Replaces the limits. `false` leaves rotation to `rotate`. */
  setRotation(rotateAfter: RotateAfter | false, options?: CallOptions): Promise<KeyringInfo> {
    return this.report('keyringSetRotation', options, (call) =>
      this.runtime.lifecycle.setPolicy(this.identity, parsePolicy('symmetric', { rotateAfter }), call),
    );
  }

  #begin(operation: Operation, options: unknown): Call {
    return this.runtime.kms.tracker.begin(specFor(operation, this.resource), this.identity.keyId, options);
  }

  #seal(call: Call, value: { readonly bytes: Buffer | string }, wanted: unknown): string | Promise<string> {
    const deterministic = checkFlag(wanted, 'deterministic') ?? false;
    return this.runtime.withActive(this.identity, call, (keys, version) => {
      const token = sealToken(keys, value.bytes, call.context, deterministic);
      this.runtime.usage.add(version, 1, Buffer.byteLength(value.bytes));
      return token;
    });
  }

  #withValue<T>(
    operation: Operation,
    value: unknown,
    options: unknown,
    work: (call: Call, input: Input) => T | Promise<T>,
  ): Promise<T> {
    return Input.lend(value, VALUE, (input) =>
      this.run(operation, options, (call) => {
        // This throws for a bad value, before the store or a provider is asked.
        void input.bytes;
        return chain(work(call, input), (result) => {
          input.release();
          return result;
        });
      }),
    );
  }
}
