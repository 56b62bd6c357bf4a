import {
  expiryOf,
  isDue,
  type KeyringRecord,
  type PublicKeyPolicy,
  type RotateAfter,
  type VersionRecord,
} from './records.js';

/** Times are in ISO 8601. */
export interface VersionInfo {
  version: number;
  /** `retired` versions decrypt, and are no longer written under. */
  state: 'active' | 'retired' | 'revoked';
  createdAt: string;
  revokedAt?: string;
  /** Those that hold a copy, by their names at the time. */
  providers: string[];
  degraded: boolean;
  encryptions: number;
  bytes: number;
}

export interface KeyringInfo extends Partial<PublicKeyPolicy> {
  name: string;
  kind: 'symmetric' | 'public-key';
  keyId: string;
  state: 'enabled' | 'revoked';
  createdAt: string;
  revokedAt?: string;
  rotateAfter?: RotateAfter;
  activeVersion: number;
  /** When the active version reaches its age. Absent if it has none. */
  rotatesAt?: string;
  /** The next use replaces the active version. */
  rotationDue: boolean;
  /** Whether any version lacks a copy. */
  degraded: boolean;
  /** Oldest first. */
  versions: VersionInfo[];
}

export function infoOf(ring: KeyringRecord): KeyringInfo {
  const { name, keyId, policy, active } = ring;
  const versions = Array.from(ring.versions.values(), (version): VersionInfo => ({
    version: version.number,
    state: version.revokedAt !== null ? 'revoked' : version === active ? 'active' : 'retired',
    ...timesOf(version),
    providers: [...version.providers],
    degraded: version.degraded,
    encryptions: version.encryptions,
    bytes: version.bytes,
  }));
  const expiry = expiryOf(ring, active);
  return {
    name,
    keyId,
    ...structuredClone(policy),
    state: ring.revokedAt === null ? 'enabled' : 'revoked',
    ...timesOf(ring),
    activeVersion: active.number,
    ...(expiry < Infinity && { rotatesAt: new Date(expiry).toISOString() }),
    rotationDue: isDue(ring, active),
    degraded: versions.some(({ degraded }) => degraded),
    versions,
  };
}

function timesOf({
  createdAt,
  revokedAt,
}: KeyringRecord | VersionRecord): Pick<VersionInfo, 'createdAt' | 'revokedAt'> {
  return {
    createdAt: new Date(createdAt).toISOString(),
    ...(revokedAt !== null && { revokedAt: new Date(revokedAt).toISOString() }),
  };
}
