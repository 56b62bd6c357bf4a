import { createHmac } from 'node:crypto';
import { copyKey, wipe } from '../key-bytes.js';
import type { Suite } from './suites.js';

const DERIVE_LABEL = Buffer.from('DERIVEKEY');
const COMMIT_LABEL = Buffer.from('COMMITKEY');
const FIRST_BLOCK = Buffer.of(1);
const NO_SALT = Buffer.alloc(0);

export interface MessageKeys {
  /** Seals one message. The caller wipes it. */
  readonly contentKey: Buffer;
  readonly commitment?: Buffer;
}

/**
 * HKDF (RFC 5869) as its two HMAC steps. `hkdfSync` would extract twice for the two outputs, and would
 * copy the data key into a key object that we cannot wipe.
 */
export function deriveKeys(suite: Suite, dataKey: Buffer, messageId: Buffer): MessageKeys {
  const { kdf } = suite;
  if (!kdf) return { contentKey: copyKey(dataKey) };

  const id = Buffer.of(suite.id >> 8, suite.id & 0xff);
  const extracted = createHmac(kdf, suite.version === 2 ? messageId : NO_SALT)
    .update(dataKey)
    .digest();
  const expand = (...info: Buffer[]): Buffer => {
    const block = createHmac(kdf, extracted)
      .update(Buffer.concat([...info, FIRST_BLOCK]))
      .digest();
    return block.fill(0, suite.keyLength).subarray(0, suite.keyLength);
  };
  try {
    if (suite.version === 1) return { contentKey: expand(id, messageId) };
    return { commitment: expand(COMMIT_LABEL), contentKey: expand(id, DERIVE_LABEL) };
  } finally {
    wipe(extracted);
  }
}
