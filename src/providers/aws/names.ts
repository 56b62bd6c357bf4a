import { KmsError, quote } from '../../errors.js';
import type { KeyRef } from '../provider.js';

/** Where a provider's keys are, unless an ARN says otherwise. */
export interface Home {
  readonly region: string;
  readonly accountId?: string;
}

/** A key id, an alias, or the ARN of either. */
export interface KeyName extends Home {
  /** As it is sent to KMS. */
  readonly text: string;
  readonly partition?: string;
  /** Absent for an alias. */
  readonly id?: string;
}

const ARN =
  /^arn:([a-z-]{3,20}):kms:([a-z0-9-]{1,40}):(\d{12}):(?:key\/([\w-]{1,128})|alias\/[\w/-]{1,250})$/;
const KEY_ID = /^(?:mrk-[0-9a-f]{32}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})$/;
const ALIAS = /^alias\/[\w/-]{1,250}$/;

function parseArn(text: string): KeyName | undefined {
  const [, partition, region, accountId, id] = ARN.exec(text) ?? [];
  return region ? { text, partition, region, accountId, id } : undefined;
}

/** Copies and replies name a key by its ARN, never by an alias. */
export function parseKeyArn(text: unknown): KeyName | undefined {
  const arn = typeof text === 'string' ? parseArn(text) : undefined;
  return arn?.id ? arn : undefined;
}

function parseName(text: string, { region, accountId }: Home): KeyName | undefined {
  if (ALIAS.test(text)) return { text, region, accountId };
  if (KEY_ID.test(text)) return { text, region, accountId, id: text };
  return parseArn(text);
}

/** The logical key that an alias stands for without a mapping. `alias/aws/` is reserved by AWS. */
export function logicalName(alias: string): string | undefined {
  return ALIAS.test(alias) && !alias.startsWith('alias/aws/') ? alias.slice('alias/'.length) : undefined;
}

/** The names that the configuration gives for `key`: the first writes, all read. */
export function configuredNames({ keyId, mapped }: KeyRef, home: Home): [KeyName, ...KeyName[]] {
  const [first, ...rest] = mapped.map((text) => mappedName(text, keyId, home));
  if (first) return [first, ...rest];
  const text = `alias/${keyId}`;
  if (logicalName(text)) return [{ text, region: home.region, accountId: home.accountId }];
  throw new KmsError(
    'ERR_INVALID_ARGUMENT',
    `${quote(keyId)} cannot name an AWS alias, which takes up to 250 letters, digits and "/_-" and does ` +
      'not begin with "aws/"; choose another name, or map this one in the keys option',
  );
}

function mappedName(text: string, keyId: string, home: Home): KeyName {
  const name = parseName(text, home);
  if (name?.region === home.region) return name;
  const problem = name
    ? `is not in this provider's region, ${home.region}; map a replica there, or add a provider for ${name.region}`
    : 'is not an AWS key id, an ARN, or an alias that begins with "alias/"';
  throw new KmsError('ERR_CONFIG', `key ${quote(keyId)} is mapped to ${quote(text)}, which ${problem}`);
}

/**
 * Whether `name` may stand for the key `arn`, or for a replica of it. Only KMS knows where an alias
 * points, so an alias may stand for any key that it could reach.
 */
export function mayName(name: KeyName, arn: KeyName): boolean {
  const agrees = (part: 'partition' | 'accountId' | 'id'): boolean => !name[part] || name[part] === arn[part];
  const reachable = name.region === arn.region || arn.id?.startsWith('mrk-') === true;
  return reachable && agrees('partition') && agrees('accountId') && agrees('id');
}

/** Like `mayName` over all names of `key`. A faulty mapping claims too, so that the call can report it. */
export function claims(key: KeyRef, home: Home, arn: KeyName | undefined): boolean {
  if (!arn) return false;
  const texts = key.mapped.length > 0 ? key.mapped : [`alias/${key.keyId}`].filter(logicalName);
  return texts.some((text) => mayName(parseName(text, home) ?? { ...home, text }, arn));
}

/**
 * Asks under each name until one serves. Exact names go before aliases, which are guesses. "Not this
 * key's" is what every wrong guess says, so any other failure is the one to report.
 */
export async function firstThatServes<T>(
  names: readonly KeyName[],
  failure: KmsError,
  ask: (name: KeyName) => Promise<T>,
): Promise<T> {
  const failures: KmsError[] = [];
  for (const name of names.toSorted((a, b) => Number(!a.id) - Number(!b.id))) {
    try {
      return await ask(name);
    } catch (error) {
      if (!(error instanceof KmsError)) throw error;
      if (error.code === 'ERR_PROVIDER_UNAVAILABLE' || error.code === 'ERR_ABORTED') throw error;
      failures.push(error);
    }
  }
  throw failures.find(({ code }) => code !== failure.code) ?? failures[0] ?? failure;
}
