import { inOwnProcess, interleave } from './measure.js';

export default async function importing({ quick }) {
  const { median, ratio } = await interleave(quick ? 3 : 15, {
    ours: () => inOwnProcess('import-child.js', 'polykms'),
    sdk: () => inOwnProcess('import-child.js', '@aws-crypto/client-node'),
  });
  const detail = `${median('ours').toFixed(0)} ms and ${median('sdk').toFixed(0)} ms`;
  return [{ work: 'Import, time against the SDK', ratio: ratio('ours', 'sdk'), atMost: 1, detail }];
}
