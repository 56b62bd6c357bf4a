import { existsSync, readdirSync } from 'node:fs';
import { chown, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { freePort, run, startProcess } from './processes.js';

const DEBIAN_ROOT = '/usr/lib/postgresql';

function program(name) {
  const [newest] = existsSync(DEBIAN_ROOT) ? readdirSync(DEBIAN_ROOT).sort((a, b) => b - a) : [];
  return newest ? join(DEBIAN_ROOT, newest, 'bin', name) : name;
}

/** PostgreSQL refuses to run as root. */
async function account() {
  if (process.getuid() !== 0) return {};
  return {
    uid: Number(await run('id', ['-u', 'postgres'])),
    gid: Number(await run('id', ['-g', 'postgres'])),
  };
}

/** Runs one statement on a connection of its own, and gives the rows. */
export async function query(url, text, values) {
  const client = new pg.Client(url);
  client.on('error', () => {});
  await client.connect();
  try {
    return (await client.query(text, values)).rows;
  } finally {
    await client.end();
  }
}

/**
 * A fresh PostgreSQL that trusts any user.
 *
 *   url, port       of its first database
 *   freshDatabase   makes an empty database, and gives its URL
 */
export async function startPostgres() {
  const user = await account();
  const folder = await mkdtemp(join(tmpdir(), 'polykms-postgres-'));
  const remove = () => rm(folder, { recursive: true, force: true });
  const options = { ...user, cwd: folder, env: { PATH: process.env.PATH, LC_ALL: 'C' } };
  const port = await freePort();
  const urlOf = (database) => `postgres://postgres@127.0.0.1:${port}/${database}`;
  const url = urlOf('postgres');

  let server;
  try {
    if (user.uid) await chown(folder, user.uid, user.gid);
    await run(
      program('initdb'),
      ['-D', folder, '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '-N'],
      options,
    );
    // The tests kill clients, never the machine, so the server need not wait for the disk.
    const flags = ['-D', folder, '-h', '127.0.0.1', '-p', String(port), '-k', '', '-F'];
    server = await startProcess(program('postgres'), flags, {
      ...options,
      isReady: () => query(url, 'select 1'),
    });
  } catch (error) {
    await remove();
    throw error;
  }

  let databases = 0;
  let stopping;
  return {
    url,
    port,
    async freshDatabase() {
      const name = `test_${++databases}`;
      await query(url, `create database ${name}`);
      return urlOf(name);
    },
    stop() {
      // SIGTERM alone would wait for every client to leave.
      if (!stopping) process.kill(server.pid, 'SIGINT');
      return (stopping ??= server.stop().then(remove));
    },
  };
}
