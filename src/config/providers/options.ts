import type { AesOptions } from '../../providers/aes/options.js';
import type { AwsOptions } from '../../providers/aws/options.js';
import type { AzureOptions } from '../../providers/azure/options.js';
import type { GcpOptions } from '../../providers/gcp/options.js';
import type { LocalOptions } from '../../providers/local/options.js';
import type { Pkcs11Options } from '../../providers/pkcs11/options.js';
import type { RsaOptions } from '../../providers/rsa/options.js';
import type { TransitOptions } from '../../providers/transit/options.js';

export interface OptionsByType {
  aws: AwsOptions;
  azure: AzureOptions;
  gcp: GcpOptions;
  local: LocalOptions;
  pkcs11: Pkcs11Options;
  transit: TransitOptions;
  aes: AesOptions;
  rsa: RsaOptions;
}
