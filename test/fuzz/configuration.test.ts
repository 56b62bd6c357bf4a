import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { KMSIntegrationService, loadConfig } from '../../src/index.js';
import { edited, edits, forAll } from '../support/generated.js';
import { tempFolder } from '../support/temp.js';
import { survives, withOneValue } from './support.js';

// Nothing here is called: the constructor does no I/O.
const OPTIONS = {
  providers: {
    aws: {
      region: 'us-east-1',
      accessKeyId: 'id',
      secretAccessKey: 'secret',
      endpoint: 'http://127.0.0.1:1',
    },
    azure: { keyVaultUrl: 'http://127.0.0.1:1', credential: { accessToken: 'token' }, clientOptions: {} },
    gcp: { projectId: 'test-project', keyRing: 'ring', endpoint: 'http://127.0.0.1:1', credentials: '{}' },
    local: { path: 'local.keystore', passphrase: 'words', scryptCost: 10, timeout: 100, retries: 0 },
    raw: { type: 'aes', key: '00'.repeat(32), namespace: 'space', name: 'name' },
    escrow: {
      type: 'rsa',
      publicKeyFile: 'escrow.pem',
      namespace: 'space',
      name: 'name',
      oaepHash: 'sha256',
    },
    vault: { type: 'transit', address: 'http://127.0.0.1:1', token: 'token', mount: 'transit' },
    hsm: { type: 'pkcs11', module: 'module.so', tokenLabel: 'label', pin: '1234' },
  },
  fallbackOrder: ['aws', 'azure', 'local'],
  minCopies: 2,
  requiredProviders: ['aws'],
  cache: { maxAge: 1000, capacity: 10 },
  keys: { orders: { aws: ['alias/one', 'alias/two'], azure: 'orders', gcp: 'orders', vault: 'orders' } },
  audit: { capacity: 10, onFailure: 'continue' },
  onDenied: 'stop',
  healthKey: 'orders',
};

const SYNTAX = [
  ...'{}[]:,-?#&*!|>%@`"\'\\\n\r\t \0\ufeff\ufdd0',
  ...[
    '&a ',
    '*a',
    '&a [*a]',
    '&a {<<: *a}',
    '<<: ',
    '\n<<: 1\n',
    '\n---\n',
    '%YAML 1.1\n---\n',
    ': ',
    '\n  ',
    '.inf',
    '~',
  ],
  ...['!!binary ', '!!set ', '!!omap ', '!!timestamp ', '__proto__', 'constructor', '\\U7fffffff', '1e999'],
  ...[
    '${',
    '$${',
    '${UNSET}',
    '${UNSET:-1}',
    '${UNSET:-}',
    '${__proto__}',
    '['.repeat(3000),
    '- '.repeat(3000),
  ],
];
const syntax = fc
  .array(fc.constantFrom(...SYNTAX), { minLength: 1, maxLength: 3 })
  .map((parts) => parts.join(''));

/** Gives the refusal. */
async function tryOptions(optionsOf) {
  const refusal = await survives(() => new KMSIntegrationService(optionsOf()).close());
  expect(refusal?.code ?? 'ERR_CONFIG').toBe('ERR_CONFIG');
  expect(refusal?.message ?? '').not.toMatch(/\p{Cc}/u);
  return refusal;
}

test('options of any shape give a service or ERR_CONFIG', async () => {
  expect(await tryOptions(() => OPTIONS)).toBeUndefined();
  const anything = fc.oneof(
    fc.anything({
      withBigInt: true,
      withMap: true,
      withNullPrototype: true,
      withTypedArray: true,
      maxDepth: 2,
    }),
    fc.constantFrom(
      Symbol('symbol'),
      () => {},
      2 ** 53,
      'http://',
      'http://[',
      '\ud800',
      '%',
      'x'.repeat(70_000),
    ),
    syntax,
  );
  await forAll(
    [fc.oneof(anything, { weight: 20, arbitrary: withOneValue(OPTIONS, anything) })],
    async (options) => {
      await tryOptions(() => options);
    },
  );
});

test('a file of any bytes gives a service or ERR_CONFIG', async () => {
  const path = join(tempFolder(), 'polykms.yaml');
  const tryFile = (bytes) => tryOptions(() => (writeFileSync(path, bytes), loadConfig(path)));
  const valid = [stringify(OPTIONS), JSON.stringify(OPTIONS)].map((text) => Buffer.from(text));
  for (const bytes of valid) expect(await tryFile(bytes)).toBeUndefined();

  const files = fc.oneof(
    syntax,
    fc
      .tuple(fc.nat(1), fc.oneof(edits(), edits(syntax)))
      .map(([index, changes]) => edited(valid[index], changes)),
    fc
      .tuple(withOneValue(OPTIONS, fc.constant('HERE')), syntax)
      .map(([options, text]) => stringify(options).split('HERE').join(text)),
  );
  await forAll([files], async (bytes) => void (await tryFile(bytes)), { cost: 2 });
});

test.each(['- ', '? ', '['])(
  'a file that nests "%s" deeper than the stack gives ERR_CONFIG',
  async (opening) => {
    const path = join(tempFolder(), 'polykms.yaml');
    writeFileSync(path, `keys:\n  ${opening.repeat(10_000)}x\nproviders: {}\n`);
    expect(await tryOptions(() => loadConfig(path))).toBeDefined();
  },
);
