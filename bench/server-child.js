// One contestant of server.js. It tells its parent where it listens, and then its CPU time whenever asked.
import '../test/support/loopback-only.js';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import Fastify from 'fastify';
import { KMSIntegrationService } from '../dist/index.js';
import { openKeyrings } from '../dist/keyrings/index.js';
import { openAccess, startServer } from '../dist/server/index.js';

const [kind, folder] = process.argv.slice(2);

async function echo() {
  const app = Fastify().post('/v1/encrypt/:key', async ({ body }) => body);
  return { url: await app.listen({ host: '127.0.0.1', port: 0 }), token: 'unused' };
}

async function polykms() {
  const audit = kind === 'file' ? { file: join(folder, 'audit.jsonl'), key: randomBytes(32) } : {};
  const kms = new KMSIntegrationService({ providers: { local: { ephemeral: true } }, audit });
  await kms.generateKey('orders');
  const keyrings = await openKeyrings(kms, { store: `sqlite:${join(folder, `${kind}.db`)}` });
  const access = await openAccess(keyrings);
  await access.putPolicy('bench', { rules: [{ path: 'keys/orders', allow: ['encrypt'] }] });
  const { token } = await access.createToken({ name: 'bench', policies: ['bench'] });
  // Counted as ever, with an allowance that is never used up.
  const { url } = await startServer(keyrings, { port: 0, rateLimit: { perToken: 10_000_000 } });
  return { url, token };
}

process.send(await (kind === 'echo' ? echo() : polykms()));
process.on('message', () => process.send(process.cpuUsage())).on('disconnect', () => process.exit());
