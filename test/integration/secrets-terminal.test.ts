// `script` gives the command a terminal.
import { expect, test, vi } from 'vitest';
import { CLI, project, startProgram } from '../cli/support.js';
import { PROVIDERS } from '../secrets/support.js';

async function onTerminal(home, args, cue, typed) {
  const line = `exec '${process.execPath}' '${CLI}' ${args}`;
  const options = { cwd: home.folder, env: { SHELL: '/bin/sh' }, input: null };
  const { child, done } = startProgram('script', ['-qec', line, '/dev/null'], options);
  let screen = '';
  child.stdout.on('data', (chunk) => (screen += chunk));
  await vi.waitFor(() => expect(screen).toContain(cue), 60_000);
  child.stdin.write(typed);
  return done;
}

test('a typed value is not shown, and the first line of a pasted key is not taken for all of it', async () => {
  const home = project({ providers: PROVIDERS });
  const typed = await onTerminal(home, 'secret put a', 'Value for', 'canary\r');
  expect(typed).toMatchObject({ code: 0, stdout: expect.not.stringContaining('canary') });
  const pasted = await onTerminal(home, 'secret put a', 'Value for', '-----BEGIN PRIVATE KEY-----\rAAAA\r');
  expect(pasted.code).toBe(2);
  expect((await home.ok('secret get a')).stdout).toBe('canary\n');
});

test('Ctrl-C reaches the child once', async () => {
  const home = project({ providers: PROVIDERS });
  await home.ok('secret put p/a', { input: 'x' });
  home.write(
    'child.cjs',
    `let seen = 0;
    process.on('SIGINT', () => ++seen === 1 && setTimeout(() => process.exit(40 + seen), 1000));
    setInterval(() => {}, 1000);
    console.log('ready');`,
  );
  const result = await onTerminal(home, `run --prefix p '${process.execPath}' child.cjs`, 'ready', '\x03');
  expect(result.code).toBe(41);
});
