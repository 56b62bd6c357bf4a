import { inOwnProcess } from './measure.js';

export default async function memory({ quick }) {
  const [mebibytes, calls] = quick ? [128, 20_000] : [10 * 1024, 1_000_000];
  const peaks = await inOwnProcess('memory-child.js', 'stream', mebibytes);
  const samples = await inOwnProcess('memory-child.js', 'contexts', calls);
  const [first, last] = [samples[0], samples.at(-1)];
  const mib = (value) => `${value.toFixed(1)} MiB`;
  return [
    {
      work: `${mebibytes} MiB into a slow consumer, growth against 64 MiB`,
      ratio: peaks.at(-1) / 64,
      atMost: 1,
      detail: `${mib(peaks[0])} in the first GiB, ${mib(peaks.at(-1))} in all`,
    },
    {
      work: `${calls} calls over many contexts, heap at the end against a tenth in`,
      ratio: last.heap / first.heap,
      // A quick run ends before the audit log in memory is full.
      atMost: quick ? undefined : 1.05,
      detail: `heap ${mib(first.heap)} to ${mib(last.heap)}, resident ${mib(first.resident)} to ${mib(last.resident)}`,
    },
  ];
}
