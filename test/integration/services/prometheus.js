import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort, startProcess } from './processes.js';

/** The installed Prometheus, scraping `target` (host:port) five times a second, with `rules` as its rule file. */
export async function startPrometheus(target, rules) {
  const folder = await mkdtemp(join(tmpdir(), 'polykms-prometheus-'));
  const remove = () => rm(folder, { recursive: true, force: true });
  const address = `127.0.0.1:${await freePort()}`;
  const config = {
    global: { scrape_interval: '200ms', evaluation_interval: '200ms' },
    rule_files: ['rules.yml'],
    scrape_configs: [{ job_name: 'polykms', static_configs: [{ targets: [target] }] }],
  };
  await writeFile(join(folder, 'rules.yml'), rules);
  await writeFile(join(folder, 'prometheus.yml'), JSON.stringify(config));

  /** Gives `[{ labels, value }]`. */
  async function query(expression) {
    const reply = await fetch(`http://${address}/api/v1/query?${new URLSearchParams({ query: expression })}`);
    const { data, error } = await reply.json();
    if (error) throw new Error(`${expression}: ${error}`);
    return data.result.map(({ metric, value }) => ({ labels: metric, value: Number(value[1]) }));
  }

  const server = await startProcess(
    'prometheus',
    ['--config.file=prometheus.yml', '--storage.tsdb.path=data', `--web.listen-address=${address}`],
    { cwd: folder, isReady: async () => (await query('up == 1')).length > 0 },
  ).catch(async (error) => {
    await remove();
    throw error;
  });
  return { query, stop: () => server.stop().then(remove) };
}
