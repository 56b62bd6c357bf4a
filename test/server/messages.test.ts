import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { base64, startTestServer } from './support.js';

test('smoke', async () => {
  const { call } = await startTestServer({
    kms: { providers: { local: { ephemeral: true, timeout: 300 } } },
  });
  const written = await call('POST', '/v1/encrypt/orders', { plaintext: base64('hi'), context: { a: 'b' } });
  expect(written.json).toMatchObject({ providers: ['local'], degraded: false });
  const read = await call('POST', '/v1/decrypt/orders', { ciphertext: written.json.ciphertext });
  expect(read.json).toEqual({ plaintext: base64('hi') });
  const file = randomBytes(3_000_000);
  const sealed = await call('POST', '/v1/encrypt/orders', file);
  expect((await call('POST', '/v1/decrypt/orders', sealed.bytes)).bytes.equals(file)).toBe(true);
  expect((await call('POST', '/v1/drill/orders')).json.scenarios[0].status).toBe('passed');
  expect((await call('GET', '/v1/status')).json.keys[0].keyId).toBe('orders');
  expect((await call('GET', '/v1/openapi.json')).status).toBe(200);
  expect((await call('GET', '/healthz', undefined, { token: '' })).status).toBe(200);
  expect((await call('GET', '/', undefined, { token: '' })).status).toBe(401);
  expect((await call('GET', '/v1/keys/%zz', undefined, { token: '' })).status).toBe(401);
  expect((await call('GET', '/v1/audit')).json.entries).toHaveLength(9);
});
