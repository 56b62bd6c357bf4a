import { generateKeyPairSync } from 'node:crypto';
import { mkdirSync, symlinkSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { inspect } from '../../src/index.js';
import { startClouds } from '../support/clouds.js';
import { docBlocks } from '../support/doc-blocks.js';
import { service } from '../support/services.js';
import { withKey } from './fixtures.js';
import { PASSPHRASE, project, startProgram } from './support.js';

const blocks = docBlocks('docs/lifecycle.md', import.meta.url);
const [repair, rotate, disable, addConfig, addCommands, addScript] = blocks.splice(0, 6);
const [leaveConfig, leaveCommands, leaveScript, leftConfig, leftCommands] = blocks.splice(0, 5);
const [glassConfig, glassCommands, recoveryConfig, recoveryCommands, backup, ...untested] = blocks;
const SLOW = { timeout: 300_000 };

async function perform(home, { language, code }, env = {}) {
  if (language === 'sh') {
    for (const line of code.trim().split('\n')) await home.ok(line.replace(/^polykms /, ''), { env });
    return;
  }
  home.write('script.mjs', code);
  const result = await startProgram(process.execPath, ['script.mjs'], { cwd: home.folder }).done;
  expect(result).toMatchObject({ code: 0, stderr: '' });
}

/** A project whose clouds are the stand-in servers. */
async function inClouds() {
  const clouds = await startClouds();
  onTestFinished(clouds.stop);
  const reported = clouds.providers({ timeout: 30_000 });
  const options = { aws: reported['aws-kms'], azure: reported['azure-keyvault'], gcp: reported['gcp-kms'] };
  const only = (...names) =>
    service({ providers: Object.fromEntries(names.map((name) => [name, options[name]])) });
  const home = project(null);
  mkdirSync(home.path('node_modules'));
  symlinkSync(fileURLToPath(new URL('../..', import.meta.url)), home.path('node_modules/polykms'));
  return {
    ...home,
    takeDown: (...names) => Promise.all(names.map((name) => clouds.servers[name].setFault('refuse'))),
    configure({ code }) {
      const config = parse(code);
      for (const name in config.providers) config.providers[name] = options[name] ?? config.providers[name];
      home.write('polykms.yaml', config);
    },
    async seal(name, ...providers) {
      const kms = only(...providers);
      await kms.generateKey('orders');
      home.write(`data/${name}.enc`, (await kms.encrypt('orders', name, { context: { name } })).ciphertext);
    },
    async expectCopies(name, ...providers) {
      const message = home.read(`data/${name}.enc`);
      expect(inspect(message).copies).toHaveLength(providers.length);
      for (const provider of providers) {
        expect(`${(await only(provider).decrypt('orders', message, { context: { name } })).plaintext}`).toBe(
          name,
        );
      }
    },
  };
}

test('the first example of the reference', async () => {
  const home = project(null);
  home.write('report.pdf', 'a report');
  await perform(home, docBlocks('docs/cli.md', import.meta.url)[0], { POLYKMS_PASSPHRASE: PASSPHRASE });
  expect(`${home.read('copy.pdf')}`).toBe('a report');
});

test('repair, rotate, disable and back up', SLOW, async () => {
  expect(untested).toEqual([]);
  const home = await withKey();
  await home.seal('data/a.enc', 'text');
  for (const block of [repair, rotate, disable, backup]) await perform(home, block);
  expect(inspect(home.read('data/a.enc')).copies[0].providerInfo).toMatch(/\/2\/orders$/);
  expect(`${await home.open('data/a.enc')}`).toBe('text');
  expect(home.list()).toContain('offsite.keystore');
});

test.each([
  ['the command', addCommands, leaveCommands],
  ['the library', addScript, leaveScript],
])('add a cloud and leave another, with %s', SLOW, async (_, add, leave) => {
  const home = await inClouds();
  await home.seal('whole', 'aws', 'azure');
  home.configure(addConfig);
  await perform(home, add);
  await home.expectCopies('whole', 'aws', 'azure', 'gcp');

  await home.seal('stranded', 'azure');
  home.configure(leaveConfig);
  await perform(home, leave);
  await home.takeDown('azure-keyvault');
  home.configure(leftConfig);
  await perform(home, leftCommands);
  for (const name of ['whole', 'stranded']) await home.expectCopies(name, 'aws', 'gcp');
});

test('with every cloud down, the break-glass private key alone opens a file', SLOW, async () => {
  const home = await inClouds();
  const { publicKey, privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  home.write('breakglass.pub.pem', publicKey.export({ type: 'spki', format: 'pem' }));
  await home.seal('a', 'aws', 'gcp');
  home.configure(glassConfig);
  await perform(home, glassCommands);
  expect((await home.ok('check data')).stdout).toMatch(/a\.enc +ok +ok +ok +unchecked\n/);

  await home.takeDown('aws-kms', 'azure-keyvault', 'gcp-kms');
  expect((await home.run('decrypt data/a.enc')).code).toBe(6);
  home.write('breakglass.pem', privateKey.export({ type: 'pkcs8', format: 'pem' }));
  home.write('recovery.yaml', recoveryConfig.code);
  await perform(home, recoveryCommands);
  expect(`${home.read('recovered/a')}`).toBe('a');
});
