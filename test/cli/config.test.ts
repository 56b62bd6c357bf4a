import { homedir } from 'node:os';
import { join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { readConfigFile } from '../../src/config/file.js';
import { loadConfig } from '../../src/index.js';
import { service } from '../support/services.js';
import { project } from './support.js';

afterEach(() => void vi.unstubAllEnvs());

function read(text, env = {}) {
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  return readConfigFile(project(text).path('polykms.yaml'));
}

function refusal(text, env) {
  try {
    read(text, env);
  } catch (error) {
    expect(error.code).toBe('ERR_CONFIG');
    return error.message;
  }
  return expect.unreachable('the file should have been refused');
}

describe('a variable', () => {
  const file = 'providers:\n  local: { path: /k, passphrase: ${SECRET} }\n';

  test.each(['a }\nminCopies: 9', '{ a: 1 }', '*alias', '"', '${OTHER}', '$&', '123456', 'true', 'null'])(
    'that holds %j stays that text',
    (SECRET) => {
      expect(read(file, { SECRET }).options).toEqual({
        providers: { local: { path: '/k', passphrase: SECRET } },
      });
    },
  );

  test('becomes a number or boolean where the option takes one, also in JSON', () => {
    const { options } = read(
      {
        providers: { local: { ephemeral: '${YES}', timeout: '${N}', scryptCost: '${N}' } },
        hedgeDelay: '${N}',
        cache: { capacity: '${N}' },
        allowUncommitted: '${UNSET:-false}',
        currentUserId: '${N}',
      },
      { YES: 'true', N: '12' },
    );
    expect(options).toEqual({
      providers: { local: { ephemeral: true, timeout: 12, scryptCost: 12 } },
      hedgeDelay: 12,
      cache: { capacity: 12 },
      allowUncommitted: false,
      currentUserId: '12',
    });
    expect(service(options).providers.size).toBe(1);
    expect(read('cache: ${OFF}', { OFF: 'false' }).options).toEqual({ cache: false });
  });

  test('has a default and an escape, and is ignored in a comment', () => {
    const text = '# ${UNSET}\nsessionId: $${A}/${A}/${EMPTY:-x}/${EMPTY}/$A/$$';
    expect(read(text, { A: 'a', EMPTY: '' }).options).toEqual({ sessionId: '${A}/a/x//$A/$$' });
  });

  test('that is not set is named with its line', () => {
    expect(refusal(file)).toMatch(/line 2: the variable SECRET is not set$/);
    expect(refusal('a: ${constructor}')).toMatch(/constructor is not set/);
  });
});

test.each([
  ['a: 1\nb: "hunter2\n', 3],
  ['a: 1\nb: hunter2: x\n', 2],
  ['a: 1\nb: *hunter2\n', 2],
  ['a: 1\nb: !hunter2\n', 2],
  ['a: 1\nb: "\\qhunter2"\n', 2],
  ['a: 1\nb: x${hunter2\n', 2],
  ['a: 1\n${hunter2}: x\n', 2],
  ['a:\nb: { pin:hunter2 }\n', 2],
  ['a: { b: }\nb: { pin: x,hunter2 }\n', 2],
  ['hunter2: 1\nhunter2: 2\n', 2],
  ['a:\n\tb: hunter2\n', 2],
  ['{\n"a": "hunter2"\n"b": 1 }', 3],
])('the error for %j gives line %i and no value', (text, line) => {
  const message = refusal(text);
  expect(message).toContain(`line ${line}:`);
  expect(message).not.toContain('hunter2');
});

test.each(['', '# nothing', '- a', 'hunter2', 'a: &a { b: *a }', `a: ${'x'.repeat(2 ** 20)}`])(
  'bad file %# is refused',
  (text) => {
    expect(refusal(text)).not.toContain('hunter2');
  },
);

test('a no-break space is named', () => {
  expect(refusal('local:\n  path:\u00a0k\n  scryptCost: 10\n')).toContain('no-break space');
});

test('a file as Windows saves it reads the same', () => {
  const text = 'providers:\r\n  local:\r\n    ephemeral: true\r\n';
  for (const bytes of [Buffer.from(`\ufeff${text}`), Buffer.from(`\ufeff${text}`, 'utf16le')]) {
    expect(read(bytes).options).toEqual({ providers: { local: { ephemeral: true } } });
  }
});

test('paths start from the file, and other text is left alone', () => {
  const { options, folder } = read({
    providers: { a: { path: 'keys/a', passphraseFile: '~/p' }, b: { keyFile: '../k', name: 'x/y' } },
    audit: { file: 'audit.log' },
  });
  expect(options).toEqual({
    providers: {
      a: { path: join(folder, 'keys/a'), passphraseFile: join(homedir(), 'p') },
      b: { keyFile: join(folder, '../k'), name: 'x/y' },
    },
    audit: { file: join(folder, 'audit.log') },
  });
});

test("the add-ons' sections come apart, and need their variables only when read", () => {
  const file = read('providers: {}\nstore: ${UNSET}\nserver: { port: ${N}, token: "${N}" }', { N: '80' });
  expect([file.options, file.server, file.migrate]).toEqual([
    { providers: {} },
    { port: 80, token: '80' },
    undefined,
  ]);
  expect(() => file.store).toThrow('UNSET is not set');
});

test('a path comes before POLYKMS_CONFIG, and that before the clouds’ variables', () => {
  const [first, second] = ['1', '2'].map((sessionId) => project({ sessionId }).path('polykms.yaml'));
  expect(() => loadConfig()).toThrow('there is no polykms.yaml here');
  vi.stubEnv('AWS_REGION', 'eu-west-1')
    .stubEnv('AZURE_KEY_VAULT_URL', 'https://vault.invalid')
    .stubEnv('GCP_PROJECT_ID', 'project');
  expect(loadConfig().providers).toEqual({
    aws: { region: 'eu-west-1' },
    azure: { keyVaultUrl: 'https://vault.invalid' },
    gcp: { projectId: 'project' },
  });
  vi.stubEnv('POLYKMS_CONFIG', second);
  expect([loadConfig(first), loadConfig()]).toEqual([{ sessionId: '1' }, { sessionId: '2' }]);
  vi.stubEnv('POLYKMS_CONFIG', `${second}.missing`);
  expect(() => loadConfig()).toThrow('ENOENT');
});
