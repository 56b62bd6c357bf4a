// npm run soak -- [--seed N] [--requests N]. docs/testing.md describes the method.
import '../support/loopback-only.js';
import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { figuresOf, problemsOf } from './report.js';
import { Soak } from './soak.js';

function readFlags() {
  try {
    const { values } = parseArgs({
      options: {
        seed: { type: 'string', default: String(randomInt(2 ** 32)) },
        requests: { type: 'string', default: '100000' },
      },
    });
    if (!/^[1-9]\d*$/.test(values.requests)) throw new Error('--requests must be a whole number, 1 or more');
    return { seed: values.seed, requests: Number(values.requests) };
  } catch (error) {
    console.error(`${error.message}\nUsage: npm run soak -- [--seed N] [--requests N]`);
    process.exit(2);
  }
}

const { seed, requests } = readFlags();
console.log(`Soak of ${requests} requests with --seed ${seed}`);
const soak = new Soak(seed, (sent, { memory, sockets, timers }) =>
  console.log(`  ${sent} sent; at rest: ${memory.toFixed(1)} MiB, ${sockets} sockets, ${timers} timers`),
);
await soak.run(requests);

console.log();
for (const [name, value] of figuresOf(soak)) console.log(`${name.padEnd(46)}${value}`);
const problems = problemsOf(soak);
console.log(problems.length > 0 ? `\nFAILED\n${problems.join('\n')}` : '\nPassed');
// What has leaked may keep the process alive.
process.exit(problems.length > 0 ? 1 : 0);
