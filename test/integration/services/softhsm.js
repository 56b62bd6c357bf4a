import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { installOnce } from './install.js';
import { run } from './processes.js';

const MODULE = process.env.POLYKMS_TEST_SOFTHSM_MODULE || '/usr/lib/softhsm/libsofthsm2.so';
const PIN = '024680';

/** It compiles on install, so it is kept out of the project's own dependencies. */
async function installPkcs11js() {
  const manifest = JSON.stringify({ dependencies: { pkcs11js: '2.1.6' }, allowScripts: { pkcs11js: true } });
  const recipe = `${manifest} ${process.platform} ${process.arch}`;
  const folder = await installOnce('pkcs11js', recipe, async (cwd) => {
    await writeFile(join(cwd, 'package.json'), manifest);
    // The headers beside this Node save a download.
    const home = join(process.execPath, '../..');
    const headers = existsSync(join(home, 'include/node/node_api.h')) && { npm_config_nodedir: home };
    await run('npm', ['install', '--prefix', cwd, '--no-audit', '--no-fund'], {
      cwd,
      // Without the preloaded guard, which would keep npm from its registry.
      env: { ...process.env, NODE_OPTIONS: '', ...headers },
    });
  });
  return join(folder, 'node_modules');
}

/**
 * Fresh SoftHSM2 tokens for this process and its children. A process reads its tokens once, so call this
 * once in a test file, with every label that the file needs.
 *
 *   options   the provider entry for the first token, without `type`
 *   pkcs11js  the package, for tests that act as another user of the module
 */
export async function startSoftHsm(labels = ['polykms']) {
  if (!existsSync(MODULE)) throw new Error(`the integration tests need SoftHSM2, and ${MODULE} is missing`);
  const packages = await installPkcs11js();
  const folder = await mkdtemp(join(tmpdir(), 'polykms-softhsm-'));
  await mkdir(join(folder, 'tokens'));
  process.env.NODE_PATH = packages;
  process.env.SOFTHSM2_CONF = join(folder, 'softhsm2.conf');
  await writeFile(process.env.SOFTHSM2_CONF, `directories.tokendir = ${folder}/tokens\nlog.level = ERROR\n`);
  for (const label of labels) {
    await run('softhsm2-util', [
      '--init-token',
      '--free',
      '--label',
      label,
      '--pin',
      PIN,
      '--so-pin',
      '13579',
    ]);
  }
  return {
    options: { module: MODULE, tokenLabel: labels[0], pin: PIN },
    pkcs11js: createRequire(import.meta.url)(join(packages, 'pkcs11js')),
    stop: () => rm(folder, { recursive: true, force: true }),
  };
}
