import { fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { interleave, median } from './measure.js';

const CONNECTIONS = 32;
const REQUESTS = 16_000;
/** Long enough for the audit entries of a round to be stored, so that their cost is counted. */
const SETTLE = 300;
const BODY = JSON.stringify({ plaintext: randomBytes(1024).toString('base64') });

/** Bare sockets: an HTTP client costs more than the echo does, and would hide the difference. */
function sendInTurn(port, request, count) {
  return new Promise((resolve, reject) => {
    const socket = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', reject);
    let received = '';
    socket.on('data', (chunk) => {
      received += chunk.latin1Slice();
      if (!received.endsWith('}')) return;
      if (!received.startsWith('HTTP/1.1 200')) return void socket.destroy(new Error(received));
      received = '';
      if (--count > 0) socket.write(request);
      else socket.end(resolve);
    });
    socket.write(request);
  });
}

async function start(kind, folder) {
  const child = fork(new URL('server-child.js', import.meta.url), [kind, folder]);
  const [{ url, token }] = await once(child, 'message');
  const request = Buffer.from(
    `POST /v1/encrypt/orders HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${token}\r\n` +
      `Content-Type: application/json\r\nContent-Length: ${BODY.length}\r\n\r\n${BODY}`,
  );
  async function cpuTime() {
    child.send('cpu');
    const [{ user, system }] = await once(child, 'message');
    return user + system;
  }
  const cpu = [];
  /** Gives requests a second. */
  async function round() {
    const before = await cpuTime();
    const started = performance.now();
    const port = Number(new URL(url).port);
    await Promise.all(
      Array.from({ length: CONNECTIONS }, () => sendInTurn(port, request, REQUESTS / CONNECTIONS)),
    );
    const rate = (REQUESTS * 1000) / (performance.now() - started);
    await sleep(SETTLE);
    cpu.push(((await cpuTime()) - before) / REQUESTS);
    return rate;
  }
  return { child, cpu, round };
}

export default async function server({ quick } = {}) {
  const folder = await mkdtemp(join(tmpdir(), 'polykms-bench-'));
  const servers = {};
  try {
    for (const kind of ['echo', 'trail', 'file']) {
      servers[kind] = await start(kind, folder);
      await servers[kind].round();
      servers[kind].cpu.length = 0;
    }
    const rounds = Object.fromEntries(Object.entries(servers).map(([kind, { round }]) => [kind, round]));
    const rates = await interleave(quick ? 3 : 12, rounds);
    const row = (kind, what, target) => ({
      work: `1 KiB encrypt over HTTP with ${what}, against a bare Fastify JSON echo`,
      ratio: rates.ratio(kind, 'echo'),
      target,
      detail:
        `${Math.round(rates.median(kind))} and ${Math.round(rates.median('echo'))} requests a second; ` +
        `${median(servers.echo.cpu.map((time, round) => time / servers[kind].cpu[round])).toFixed(2)} by CPU time`,
    });
    return [
      row('trail', 'a token, a policy, limits and the audit trail', 0.4),
      row('file', 'an audit file as well'),
    ];
  } finally {
    for (const { child } of Object.values(servers)) child.disconnect();
    await rm(folder, { recursive: true, force: true });
  }
}
