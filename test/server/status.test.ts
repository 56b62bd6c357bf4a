import { expect, test } from 'vitest';
import { OwnProvider } from '../support/services.js';
import { eventually, startTestServer } from './support.js';

const local = { ephemeral: true };

test('the report states the providers, keys, keyrings, policy and degraded writes', async () => {
  const cloud = new OwnProvider({ failureThreshold: 1 });
  const kms = {
    providers: { local, cloud },
    fallbackOrder: ['cloud', 'local'],
    requiredProviders: ['local'],
    cache: false,
  };
  const { call } = await startTestServer({ kms });
  await call('POST', '/v1/keyrings/users', { keyId: 'orders' });
  await call('POST', '/v1/keyrings/users/encrypt', { plaintext: 'AAAA' });
  cloud.fault = 'down';
  await call('POST', '/v1/encrypt/orders', { plaintext: '' });
  await eventually(async () =>
    expect((await call('GET', '/v1/status')).json).toMatchObject({
      overallStatus: 'degraded',
      providers: [
        { name: 'cloud', status: 'unhealthy', breaker: { state: 'OPEN' } },
        { name: 'local', type: 'local', status: 'healthy', latency: expect.any(Number) },
      ],
      keys: [{ keyId: 'orders', providers: { local: { status: 'ok', algorithm: 'AES_256', ageDays: 0 } } }],
      keyrings: [
        {
          name: 'users',
          ageDays: 0,
          rotateAfter: { days: 90 },
          encryptions: 1,
          bytes: 3,
          providers: ['cloud', 'local'],
        },
      ],
      writePolicy: { minCopies: 1, requiredProviders: ['local'] },
      degradedWrites: { total: 1, keys: [{ keyId: 'orders', missing: ['cloud'] }] },
      access: { transport: 'loopback' },
    }),
  );
});

test('polling asks no provider and adds nothing to the log, and a new key shows at once', async () => {
  const cloud = new OwnProvider();
  const { call, kms } = await startTestServer({
    kms: { providers: { cloud, local }, healthKey: 'orders' },
    server: { statusMaxAge: 60_000 },
  });
  const poll = async () => (await call('GET', '/v1/status')).json;
  const spent = () => [cloud.calls.wrap, kms.getAuditLog().length];
  await eventually(async () => expect((await poll()).keys).toHaveLength(1));
  const before = spent();
  await Promise.all(Array.from({ length: 50 }, poll));
  expect(spent()).toEqual(before);
  await call('POST', '/v1/keys/new');
  await eventually(async () => expect((await poll()).keys).toHaveLength(2));
});

test('it answers while a provider hangs, and says what is still being read', async () => {
  const hang = () => new Promise(() => {});
  const cloud = new OwnProvider({ fault: 'hang', timeout: 600_000, listKeys: hang });
  const { call } = await startTestServer({ kms: { providers: { cloud }, healthKey: 'orders' }, keys: [] });
  expect((await call('GET', '/v1/status')).json).toMatchObject({
    overallStatus: 'unknown',
    providers: [{ name: 'cloud', status: 'unknown' }],
    readings: { health: { pending: true }, keys: { pending: true } },
  });
});
