import { aes } from './aes.js';
import { aws } from './aws.js';
import { azure } from './azure.js';
import { gcp } from './gcp.js';
import type { ProviderKind } from './kind.js';
import { local } from './local.js';
import { pkcs11 } from './pkcs11.js';
import { rsa } from './rsa.js';
import { transit } from './transit.js';

export const KINDS: ReadonlyMap<string, ProviderKind<unknown>> = new Map(
  Object.entries({ aws, azure, gcp, local, pkcs11, transit, aes, rsa }),
);
