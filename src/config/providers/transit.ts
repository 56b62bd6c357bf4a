import { z } from 'zod';
import type { TransitOptions } from '../../providers/transit/options.js';
import { TransitProvider } from '../../providers/transit/provider.js';
import { tokenPattern } from '../../providers/transit/tokens.js';
import type { ProviderKind } from './kind.js';

const text = z.string().trim().min(1, 'must not be empty');

// The server lists mounts and namespaces with a slash at the end, and people copy them so.
const path = text
  .transform((value) => value.replace(/^\/|\/$/g, ''))
  .refine(
    (value) => value.split('/').every((part) => /^\w[\w.-]*$/.test(part)),
    'must be names of letters, digits and "_-.", joined by "/"',
  );

function isOrigin(address: string): boolean {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  return url !== undefined && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`;
}

function isProtected(address: string): boolean {
  return (
    !isOrigin(address) ||
    /^https:|^http:\/\/(localhost|127(\.\d+){3}|\[::1\])(:\d+)?$/.test(new URL(address).origin)
  );
}

export const transit: ProviderKind<TransitOptions> = {
  marks: ['address'],
  paths: ['tokenFile', 'caFile'],
  schema: z
    .strictObject({
      address: text.refine(isOrigin, 'must be a URL without a path, such as https://vault.example.com:8200'),
      token: text.regex(tokenPattern, 'must be one token, without spaces').optional(),
      tokenFile: z.string().min(1).optional(),
      roleId: text.optional(),
      secretId: text.optional(),
      approleMount: path.optional(),
      mount: path.optional(),
      namespace: path.optional(),
      storeId: text.regex(/^[ -~]{1,200}$/, 'must be up to 200 printable ASCII characters').optional(),
      ca: text.optional(),
      caFile: z.string().min(1).optional(),
      allowInsecureHttp: z.boolean().optional(),
    })
    .refine(({ roleId, secretId }) => !roleId === !secretId, 'roleId and secretId must be given together')
    .refine(
      ({ token, tokenFile, roleId }) => [token, tokenFile, roleId].filter(Boolean).length === 1,
      'give one of token, tokenFile, and roleId with secretId',
    )
    .refine(({ ca, caFile }) => !ca || !caFile, 'give ca or caFile, not both')
    .refine(({ address, allowInsecureHttp }) => allowInsecureHttp || isProtected(address), {
      path: ['address'],
      error: 'must be https://, unless it is loopback or allowInsecureHttp is set',
    }),
  create: (options) => new TransitProvider(options),
};
