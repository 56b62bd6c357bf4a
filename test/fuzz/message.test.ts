import fc from 'fast-check';
import { expect, test } from 'vitest';
import { inspect } from '../../src/index.js';
import { forge } from '../support/forge.js';
import { edited, edits, feed, fineChunkings, forAll } from '../support/generated.js';
import { OwnProvider, service } from '../support/services.js';
import { survives } from './support.js';

const field = (bytes) => Buffer.concat([Buffer.of(bytes.length >> 8, bytes.length), Buffer.from(bytes)]);
const anyBytes = (length) => fc.uint8Array({ minLength: length, maxLength: length });

/** Copies that name what each provider looks for, or nearly. */
const copies = fc
  .tuple(
    fc.constantFrom(
      ['aws-kms', 'arn:aws:kms:us-east-1:111122223333:key/1234abcd-12ab-34cd-56ef-1234567890ab'],
      ['polykms-local', '0123456789abcdef/0123456789abcdef/1/orders'],
      ['space', 'name\0\0\0\x80\0\0\0\x0c123456789012'],
    ),
    fc.option(edits()),
    fc.oneof(fc.uint8Array({ maxLength: 100, size: 'max' }), anyBytes(48), anyBytes(80)),
  )
  .map(([[id, info], changes, wrapped]) =>
    Buffer.concat([Buffer.from(id), edited(Buffer.from(info, 'latin1'), changes ?? []), wrapped].map(field)),
  );

/** Well-formed headers of each version and kind of suite, which random bytes would never be. */
const headers = fc
  .tuple(
    fc.constantFrom('020478', '020578', '01800014', '01800178', '01800214', '01800378'),
    fc.array(copies, { minLength: 1, maxLength: 3 }),
    fc.constantFrom(['01', '00000000'], ['02', '00000001'], ['02', '04000000']),
    anyBytes(100),
  )
  .map(([start, list, [contentType, frameLength], rest]) => {
    const isOld = start.startsWith('01');
    return Buffer.concat([
      Buffer.from(start, 'hex'),
      rest.subarray(0, isOld ? 16 : 32),
      Buffer.of(0, 0, 0, list.length),
      ...list,
      Buffer.from(contentType + (isOld ? '000000000c' : '') + frameLength, 'hex'),
      rest,
    ]);
  });

async function setUp() {
  const own = new OwnProvider();
  const aes = { key: Buffer.alloc(32, 1), namespace: 'space', name: 'name' };
  const kms = service({ providers: { own, aes, local: { ephemeral: true } }, allowUncommitted: true });
  await kms.generateKey('orders');
  return { kms, own };
}

/** No input may count against a provider. */
function expectNoFailures(kms) {
  for (const { circuitBreaker } of kms.providers.values()) {
    expect(circuitBreaker.getState().lastFailureTime).toBeNull();
  }
}

test('a message of any bytes gives a result or a KmsError', async () => {
  const { kms, own } = await setUp();
  const valid = [
    (await kms.encrypt('orders', 'text', { context: { tenant: 'acme' } })).ciphertext,
    await forge(own, Buffer.alloc(20), { frameLength: 8 }),
    await forge(own, Buffer.alloc(20), { frameLength: 2 ** 26 }),
  ];
  const messages = fc.oneof(
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    headers,
    fc.tuple(headers, edits()).map(([header, changes]) => edited(header, changes)),
    {
      weight: 3,
      arbitrary: fc.tuple(fc.nat(2), edits()).map(([index, changes]) => edited(valid[index], changes)),
    },
  );
  const codes = new Set();

  await forAll([messages, fineChunkings], async (message, sizes) => {
    await survives(() => inspect(message));
    await survives(() => kms.checkCopies('orders', message));
    codes.add((await survives(() => kms.decrypt('orders', message)))?.code);
    await survives(async () => {
      const { error } = await feed(kms.rewrapStream('orders'), message, sizes);
      if (error) throw error;
    });
    expectNoFailures(kms);
  });
  // The input reaches past the first checks.
  expect([...codes]).toEqual(
    expect.arrayContaining(['ERR_INVALID_CIPHERTEXT', 'ERR_LIMIT_EXCEEDED', 'ERR_NO_USABLE_COPY']),
  );
});

test('an envelope of any shape gives its own key or a KmsError', async () => {
  const { kms } = await setUp();
  const key = Buffer.alloc(32, 7);
  const valid = await kms.envelopeEncrypt(key, 'orders');
  const anything = fc.anything({
    withBigInt: true,
    withMap: true,
    withNullPrototype: true,
    withTypedArray: true,
  });
  const withText = (encoding) => (changes) => ({
    ...valid,
    encryptedDataKey: edited(Buffer.from(valid.encryptedDataKey, encoding), changes).toString(encoding),
  });
  const envelopes = fc.oneof(
    anything,
    fc
      .tuple(fc.constantFrom(...Object.keys(valid)), anything)
      .map(([name, value]) => ({ ...valid, [name]: value })),
    edits().map(withText('latin1')),
    edits().map(withText('base64')),
  );

  await forAll([envelopes], async (envelope) => {
    await survives(async () => expect((await kms.envelopeDecrypt(envelope)).dataEncryptionKey).toEqual(key));
    await survives(() => kms.rewrapEnvelope(envelope));
    expectNoFailures(kms);
  });
});

test('arguments of any kind give a result or a KmsError', async () => {
  const { kms } = await setUp();
  const anything = fc.anything({
    withBigInt: true,
    withNullPrototype: true,
    withTypedArray: true,
    maxDepth: 2,
  });
  const options = fc.dictionary(
    fc.constantFrom('context', 'actor', 'signal', 'algorithm', 'provider'),
    anything,
  );
  const argument = fc.oneof(
    fc.constant('orders'),
    fc.string({ unit: 'binary' }),
    fc.uint8Array(),
    options,
    anything,
  );
  const calls = fc.constantFrom(
    ...['encrypt', 'decrypt', 'rewrap', 'checkCopies', 'envelopeEncrypt', 'envelopeDecrypt', 'getKeyInfo'],
    ...['sign', 'verify', 'getPublicKey', 'getProvider', 'getAuditLog', 'listKeys', 'enableKey'],
  );

  await forAll([calls, fc.array(argument, { maxLength: 4 })], async (name, args) => {
    await survives(() => kms[name](...args));
    await survives(() => kms[name]('orders', ...args));
    expectNoFailures(kms);
  });
});
