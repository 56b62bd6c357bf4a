import type { KeyProperties, KeyVaultKey } from '@azure/keyvault-keys';
import { KmsError, quote } from '../../errors.js';
import type { KeyCall, KeySpec, ProviderKeyInfo } from '../provider.js';
import { algorithmsOf, SCHEMES } from './algorithms.js';
import { hasCode } from './errors.js';
import { keyUrl, type KeyVersion, type Target, targetsOf } from './names.js';
import type { Vault } from './vault.js';

/** Marks the versions that polykms disabled, so that it enables no others. */
const DISABLED_TAG = 'polykms-disabled';
const MAX_TAGS = 15;
const MAX_TAG_LENGTH = 256;

const WRAPPING_KEY = { keySize: 3072, curve: undefined };

/** Creating a name that exists would add a version, so only a plain "not found" leads to creating. */
export async function createKey(
  vault: Vault,
  { algorithm, description }: KeySpec,
  { key, signal }: KeyCall,
): Promise<{ created: boolean }> {
  const [target] = targetsOf(vault.origin, key);
  const existing = await vault.get(target, signal).catch((error: unknown) => {
    if (!hasCode(error, 'ERR_KEY_NOT_FOUND') || key.mapped.length > 0) throw error;
  });
  if (existing) {
    if (algorithmsOf(existing.key).includes(algorithm)) return { created: false };
    throw new KmsError(
      'ERR_INVALID_ARGUMENT',
      `${keyUrl(vault.origin, target)} exists and cannot serve as ${algorithm}`,
    );
  }
  if (description && description.length > MAX_TAG_LENGTH) {
    throw new KmsError(
      'ERR_INVALID_ARGUMENT',
      `a Key Vault description has at most ${MAX_TAG_LENGTH} characters`,
    );
  }
  const wraps = algorithm === 'AES_256';
  const { keySize, curve } = wraps ? WRAPPING_KEY : SCHEMES[algorithm];
  const type = `${curve ? 'EC' : 'RSA'}${vault.createsInHsm ? '-HSM' : ''}`;
  const keyOps = wraps ? ['wrapKey', 'unwrapKey', 'encrypt', 'decrypt'] : ['sign', 'verify'];
  const tags = description ? { description } : undefined;
  await vault.manage('create', target, signal, (client, options) =>
    client.createKey(target.name, type, { ...options, keySize, curve, keyOps, tags }),
  );
  return { created: true };
}

export async function describeKey(vault: Vault, { key: ref, signal }: KeyCall): Promise<ProviderKeyInfo> {
  const [target] = targetsOf(vault.origin, ref);
  const describe = ({ used, key }: { used: KeyVersion; key: KeyVaultKey }): ProviderKeyInfo => ({
    id: keyUrl(vault.origin, target),
    keyState: stateOf(key.properties),
    algorithm: algorithmsOf(key)[0],
    version: used.version,
    createdAt: key.properties.createdOn?.toJSON() ?? undefined,
    description: key.properties.tags?.description,
  });
  try {
    return describe(await vault.get(target, signal));
  } catch (error) {
    if (!hasCode(error, 'ERR_KEY_NOT_FOUND')) throw error;
    const { name } = target;
    const deleted = await vault
      .manage('get', { name }, signal, (client, options) => client.getDeletedKey(name, options))
      .catch(() => undefined);
    if (!deleted) throw error;
    return { ...describe(deleted), keyState: 'PendingDeletion' };
  }
}

function stateOf({ enabled, notBefore, expiresOn }: KeyProperties): ProviderKeyInfo['keyState'] {
  if (enabled === false) return 'Disabled';
  const now = new Date();
  return (notBefore && now < notBefore) || (expiresOn && now > expiresOn) ? 'Unavailable' : 'Enabled';
}

export async function rotateKey(vault: Vault, { key, signal }: KeyCall): Promise<{ version: string }> {
  const [target] = targetsOf(vault.origin, key);
  if (target.version) {
    throw new KmsError(
      'ERR_INVALID_ARGUMENT',
      `${quote(key.keyId)} is mapped to one Key Vault version, so a new version would not be used`,
    );
  }
  // A new version could bring a disabled key back into use.
  if ((await vault.get(target, signal)).key.properties.enabled === false) {
    throw new KmsError('ERR_KEY_DISABLED', `${keyUrl(vault.origin, target)} is disabled`);
  }
  const { used } = await vault.manage('rotate', target, signal, (client, options) =>
    client.rotateKey(target.name, options),
  );
  return { version: used.version };
}

export async function setKeyEnabled(vault: Vault, enabled: boolean, { key, signal }: KeyCall): Promise<void> {
  const targets = targetsOf(vault.origin, key);
  const names = new Set(targets.map(({ name }) => name.toLowerCase()));
  // One key that fails must not leave the others as they were.
  const outcomes = await Promise.allSettled(
    [...names].map(async (name) => {
      for (const version of await vault.listVersions(name, signal)) {
        await setVersionEnabled(vault, enabled, version, signal);
      }
    }),
  );
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  if (enabled) await expectEnabled(vault, targets[0], signal);
}

async function setVersionEnabled(
  vault: Vault,
  enabled: boolean,
  current: KeyProperties & KeyVersion,
  signal: AbortSignal,
): Promise<void> {
  const { [DISABLED_TAG]: marked, ...tags } = current.tags ?? {};
  if (enabled ? !marked : current.enabled === false) return;
  // With no room for the mark, disabling still matters more than undoing it.
  if (!enabled && Object.keys(tags).length < MAX_TAGS) tags[DISABLED_TAG] = 'true';
  await vault.manage('update', current, signal, (client, options) =>
    client.updateKeyProperties(current.name, current.version, { ...options, enabled, tags }),
  );
}

async function expectEnabled(vault: Vault, target: Target, signal: AbortSignal): Promise<void> {
  const { used, key } = await vault.get(target, signal);
  if (key.properties.enabled !== false) return;
  throw new KmsError(
    'ERR_KEY_DISABLED',
    `${keyUrl(vault.origin, used)} stays disabled, since it lacks the tag ${DISABLED_TAG}; enable or replace that version in Azure`,
  );
}
