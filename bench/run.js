// `npm run bench -- [--quick] [PART...]`. Each part gives rows of `{ work, ratio, target | atMost, detail }`.
import '../test/support/loopback-only.js';
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { inOwnProcess } from './measure.js';

const PARTS = ['small', 'fields', 'streams', 'memory', 'failover', 'server', 'import'];

function readArguments() {
  try {
    const { values, positionals } = parseArgs({
      allowPositionals: true,
      options: { quick: { type: 'boolean', default: false }, json: { type: 'boolean' } },
    });
    const unknown = positionals.find((part) => !PARTS.includes(part));
    if (unknown !== undefined) throw new Error(`There is no part "${unknown}"`);
    if (values.json && positionals.length !== 1) throw new Error('--json takes one part');
    return { values, positionals };
  } catch (error) {
    console.error(`${error.message}\nUsage: npm run bench -- [--quick] [${PARTS.join('|')}]...`);
    process.exit(2);
  }
}

const { values, positionals } = readArguments();
if (values.json) {
  const { default: measure } = await import(`./${positionals[0]}.js`);
  console.log(JSON.stringify(await measure(values)));
} else {
  console.log(`${cpus()[0].model}, ${availableParallelism()} cores, Node ${process.versions.node}\n`);
  if (values.quick) console.log('A quick run is too short to judge a target by.\n');
  console.log('| Work | Ratio | Target | Medians |\n| --- | --- | --- | --- |');
  for (const part of positionals.length > 0 ? positionals : PARTS) {
    // So that one part's heap does not slow the next.
    const rows = await inOwnProcess('run.js', '--json', part, ...(values.quick ? ['--quick'] : []));
    for (const { work, ratio, target, atMost, detail } of rows) {
      const goal = target ? `≥ ${target}` : atMost ? `≤ ${atMost}` : '';
      const missed = goal && !(ratio >= target || ratio <= atMost) ? ', MISSED' : '';
      console.log(`| ${work} | ${ratio.toFixed(2)} | ${goal}${missed} | ${detail} |`);
    }
  }
}
