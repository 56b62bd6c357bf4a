import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

/** Runs a program to its end, and gives what it printed. */
export async function run(command, args, options) {
  const { stdout } = await promisify(execFile)(command, args, { maxBuffer: 2 ** 26, ...options });
  return stdout.trim();
}

export function succeeds(command, args, options) {
  return run(command, args, options).then(
    () => true,
    () => false,
  );
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Asks until `isReady` gives a true value. A rejection means "not yet". */
export async function waitUntil(what, isReady, { timeout = 120_000, signal } = {}) {
  const deadline = Date.now() + timeout;
  let cause;
  while (Date.now() < deadline && !signal?.aborted) {
    try {
      if (await isReady()) return;
    } catch (error) {
      cause = error;
    }
    await sleep(100);
  }
  throw new Error(`${what} did not become ready`, { cause });
}

/** Starts a server and waits until it is ready. If it never is, the error shows the end of its output. */
export async function startProcess(command, args, { isReady, ...options }) {
  const child = spawn(command, args, { ...options, stdio: ['ignore', 'pipe', 'pipe'] });
  let output = '';
  const record = (text) => (output = `${output}${text}`.slice(-4000));
  child.stdout.on('data', record);
  child.stderr.on('data', record);
  child.on('error', record);

  const ended = new AbortController();
  const closed = new Promise((resolve) => child.on('close', resolve)).then(() => ended.abort());
  const kill = () => child.kill('SIGKILL');
  process.on('exit', kill);
  async function stop() {
    const timer = setTimeout(kill, 5000);
    child.kill();
    await closed;
    clearTimeout(timer);
    process.off('exit', kill);
  }

  try {
    await waitUntil(command, isReady, { signal: ended.signal });
  } catch (error) {
    await stop();
    throw new Error(`${error.message}:\n${output}`, { cause: error });
  }
  return { pid: child.pid, stop };
}
