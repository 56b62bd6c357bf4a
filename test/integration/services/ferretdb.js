import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { once } from 'node:events';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { installOnce } from './install.js';
import { freePort, run, startProcess } from './processes.js';

const source = fileURLToPath(new URL('ferretdb', import.meta.url));

/**
 * An empty server for MongoDB's protocol: FerretDB, built with Go, or the server that MONGODB_URI names.
 *
 *   uri         its address; use a database name of your own, and drop it
 *   isFerretDb  FerretDB lacks positional and pipeline updates, transactions and most aggregation stages
 */
export async function startFerretDb() {
  if (process.env.MONGODB_URI)
    return { uri: process.env.MONGODB_URI, isFerretDb: false, stop: async () => {} };

  const files = await Promise.all(
    ['main.go', 'go.mod', 'go.sum'].map((name) => readFile(join(source, name))),
  );
  const installed = await installOnce('ferretdb', files.join('\n'), (folder) =>
    run('go', ['build', '-buildvcs=false', '-o', join(folder, 'ferretdb'), '.'], { cwd: source }),
  );
  const folder = await mkdtemp(join(tmpdir(), 'polykms-ferretdb-'));
  const remove = () => rm(folder, { recursive: true, force: true });
  const port = await freePort();
  const server = await startProcess(join(installed, 'ferretdb'), [`127.0.0.1:${port}`, folder], {
    cwd: folder,
    async isReady() {
      const socket = connect(port, '127.0.0.1');
      await once(socket, 'connect');
      return socket.destroy();
    },
  }).catch(async (error) => {
    await remove();
    throw error;
  });
  return { uri: `mongodb://127.0.0.1:${port}/`, isFerretDb: true, stop: () => server.stop().then(remove) };
}
