import { onTestFinished } from 'vitest';
import { gcp } from '../../src/config/providers/gcp.js';
import { startGcpServer } from '../servers/gcp.js';
import { callFor } from './conformance.js';

export const ring = 'projects/test-project/locations/global/keyRings/polykms';
export const nameOf = (keyId) => `${ring}/cryptoKeys/${keyId}`;
export const versionOf = (keyId, number) => `${nameOf(keyId)}/cryptoKeyVersions/${number}`;
export const dataKey = Buffer.alloc(32, 0xa7);
export const orders = () => callFor('orders', { tenant: 'acme' });
export const unavailable = (reason) => ({ code: 'ERR_PROVIDER_UNAVAILABLE', reason });

export function open(options) {
  const provider = gcp.create(gcp.schema.parse(options));
  onTestFinished(() => provider.close());
  return provider;
}

/** A server and a provider for one test, with the keys named. */
export async function setUp(keys = { orders: 'AES_256' }, overrides = {}) {
  const server = await startGcpServer(overrides);
  onTestFinished(() => server.stop());
  const provider = open(server.options);
  for (const [keyId, algorithm] of Object.entries(keys))
    await provider.createKey({ algorithm }, callFor(keyId));
  return { server, provider };
}

/** The methods that are called from now on. */
export function watch(server) {
  const methods = [];
  server.intercept((method, _, answer) => {
    methods.push(method);
    return answer();
  });
  return methods;
}
