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
      detail: mib(peaks.at(-1)),
    },
    {
      work: 'That growth, against the growth in the first GiB',
      ratio: peaks.at(-1) / peaks[0],
      // A peak can only rise, and the collector does not come at the same point each time.
      atMost: quick ? undefined : 1.25,
      detail: `${mib(peaks.at(-1))} and ${mib(peaks[0])}`,
    },
    {
      work: `${calls} calls over many contexts, live memory at the end against a tenth in`,
      ratio: last.live / first.live,
      // A quick run ends before the audit log in memory is full.
      atMost: quick ? undefined : 1.05,
      detail: `live ${mib(first.live)} to ${mib(last.live)}, resident ${mib(first.resident)} to ${mib(last.resident)}`,
    },
  ];
}
