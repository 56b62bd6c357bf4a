import { spawn } from 'node:child_process';
import { randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { open, text } from './support.js';

const WRITER = fileURLToPath(new URL('writer.js', import.meta.url));

/** `lives` is how often each of the four processes is started and killed. */
export function killSuite(fresh, lives) {
  test('four processes rotate at once and are killed at random', { timeout: 180_000 }, async () => {
    const store = await fresh();
    const providers = {
      held: { type: 'aes', key: randomBytes(32).toString('hex'), namespace: 'test', name: 'a' },
    };
    const lines = [];
    async function live() {
      const child = spawn(process.execPath, [WRITER, JSON.stringify({ store, providers })]);
      onTestFinished(() => void child.kill('SIGKILL'));
      let [output, errors] = ['', ''];
      child.stderr.on('data', (chunk) => (errors += chunk));
      child.stdout.on('data', (chunk) => (output += chunk));
      child.stdout.once('data', () => setTimeout(() => child.kill('SIGKILL'), randomInt(100, 900)));
      const [, signal] = await once(child, 'close');
      expect({ signal, errors }).toEqual({ signal: 'SIGKILL', errors: '' });
      lines.push(...output.split('\n').slice(0, -1));
    }
    await Promise.all(
      [1, 2, 3, 4].map(async () => {
        for (let life = 0; life < lives; life++) await live();
      }),
    );

    const ring = await (await open(store, { providers })).keyrings.get('shared');
    const { versions, activeVersion } = await ring.info();
    expect(activeVersion).toBeGreaterThan(3);
    expect(versions.map(({ version }) => version)).toEqual(versions.map((_, index) => index + 1));
    expect(versions.filter(({ state }) => state === 'active')).toHaveLength(1);
    expect(lines.length).toBeGreaterThanOrEqual(4 * lives);
    for (const [value, token] of lines.map((line) => line.split(' '))) {
      expect(await text(ring.decrypt(token))).toBe(value);
    }
  });
}
