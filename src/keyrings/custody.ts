import { generateKeyPair, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';
import type { Actor } from '../config/options.js';
import { KmsError, quote } from '../errors.js';
import { randomKey, takeKey, wipe } from '../key-bytes.js';
import type { CryptoOptions } from '../operations/call.js';
import type { Envelope } from '../operations/envelopes.js';
import type { KMSIntegrationService } from '../service.js';
import { KEYRING_NAME, newVersionId, numberOf } from './ids.js';
import type { Identity, Policy, VersionRecord, Wrapping } from './records.js';

/** On whose behalf the providers are asked. */
export interface Caller {
  readonly actor: Actor;
  readonly signal?: AbortSignal;
}

/** Puts versions' secrets into envelopes, and takes them out. It stores nothing. */
export class Custody {
  constructor(private readonly kms: KMSIntegrationService) {}

  /** A version that has been shown to open. Nothing may be encrypted under it until it is committed. */
  async newVersion(ring: Identity, policy: Policy, number: number, caller: Caller): Promise<VersionRecord> {
    const id = newVersionId(ring.id, number);
    const secret = await newSecret(policy);
    try {
      const wrapping = wrappingOf(
        await this.kms.envelopeEncrypt(secret, ring.keyId, optionsFor(ring, id, caller)),
      );
      const failed = await this.prove(ring, { id, ...wrapping }, caller);
      return {
        id,
        number,
        ...wrapping,
        providers: wrapping.providers.filter((provider) => !failed.has(provider)),
        degraded: wrapping.degraded || failed.size > 0,
        createdAt: Date.now(),
        revokedAt: null,
        encryptions: 0,
        bytes: 0,
      };
    } finally {
      wipe(secret);
    }
  }

  /** The caller wipes the secret. */
  async open(ring: Identity, version: Stored, caller: Caller): Promise<Buffer> {
    const opening = this.kms.envelopeDecrypt(envelopeOf(ring, version), optionsFor(ring, version.id, caller));
    return takeKey((await opening.catch(explain(ring, version))).dataEncryptionKey);
  }

  /** The same secret under today's providers. Every copy that can be opened here has been. */
  async rewrap(ring: Identity, version: Stored, caller: Caller): Promise<Wrapping> {
    const { id } = version;
    const secrets = [await this.open(ring, version, caller)];
    try {
      const wrapping = wrappingOf(
        await this.kms.rewrapEnvelope(envelopeOf(ring, version), optionsFor(ring, id, caller)),
      );
      const [failure] = (await this.prove(ring, { id, ...wrapping }, caller)).values();
      if (failure) throw failure;
      secrets.push(await this.open(ring, { id, ...wrapping }, caller));
      if (!timingSafeEqual(secrets[0]!, secrets[1]!)) throw new Error('a rewrapped secret differs');
      return wrapping;
    } finally {
      secrets.forEach(wipe);
    }
  }

  /** Opens each copy past the cache. Throws if none opens, and gives the failures of those that do not. */
  async prove(ring: Identity, version: Stored, caller: Caller): Promise<Map<string, KmsError>> {
    const message = Buffer.from(version.envelope, 'base64');
    const { providers } = await this.kms.checkCopies(
      ring.keyId,
      message,
      optionsFor(ring, version.id, caller),
    );
    const failed = new Map<string, KmsError>();
    for (const [name, { status, code, error }] of Object.entries(providers)) {
      // A provider that holds only a public key cannot be asked.
      if (status !== 'failed' || code === 'ERR_UNSUPPORTED') continue;
      failed.set(
        name,
        new KmsError(code!, `${name} cannot open its copy of ${describe(ring, version)}: ${error}`),
      );
    }
    if (Object.values(providers).some(({ status }) => status === 'ok')) return failed;
    const [failure] = failed.values();
    throw (
      failure ?? new KmsError('ERR_NO_USABLE_COPY', `no provider here can open ${describe(ring, version)}`)
    );
  }
}

type Stored = Wrapping & { readonly id: string };

async function newSecret(policy: Policy): Promise<Buffer> {
  if (policy.kind === 'symmetric') return randomKey(32);
  const { privateKey } = await promisify(generateKeyPair)('rsa', { modulusLength: policy.modulusLength });
  return takeKey(privateKey.export({ format: 'der', type: 'pkcs8' }));
}

/** That `authorize` refused whoever began some shared work says nothing about those who joined it. */
export function isRefusalOfAnother(error: unknown, began: Actor, { actor }: Caller): boolean {
  const isRefusal = error instanceof KmsError && error.code === 'ERR_ACCESS_DENIED' && !error.causes;
  return isRefusal && (began.userId !== actor.userId || began.sessionId !== actor.sessionId);
}

export function onBehalfOf({ actor, signal }: Caller): CryptoOptions {
  return { signal, actor: (actor.userId ?? actor.sessionId) === undefined ? undefined : actor };
}

/** The context is what keeps a row from serving as another. */
function optionsFor({ name, kind }: Identity, versionId: string, caller: Caller): CryptoOptions {
  const context = {
    [KEYRING_NAME]: name,
    'polykms-keyring-kind': kind,
    'polykms-keyring-version': versionId,
  };
  return { ...onBehalfOf(caller), context };
}

function envelopeOf({ keyId }: Identity, { envelope, providers, degraded }: Wrapping): Envelope {
  return { version: 1, keyId, encryptedDataKey: envelope, provider: providers[0]!, providers, degraded };
}

function wrappingOf({ encryptedDataKey, providers, degraded }: Envelope): Wrapping {
  return { envelope: encryptedDataKey, providers, degraded };
}

function describe({ name }: Identity, { id }: Stored): string {
  return `version ${numberOf(id)} of the keyring ${quote(name)}`;
}

/** A fault in the stored version must not read as one in the caller's token. */
function explain(ring: Identity, version: Stored): (error: KmsError) => never {
  return (error) => {
    if (error.code !== 'ERR_CONTEXT_MISMATCH' && error.code !== 'ERR_INVALID_CIPHERTEXT') throw error;
    throw new KmsError(
      'ERR_STORE',
      `${describe(ring, version)} is damaged or has been swapped: ${error.message}`,
    );
  };
}
