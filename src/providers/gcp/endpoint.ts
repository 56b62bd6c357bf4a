import { isIPv4 } from 'node:net';

export interface Endpoint {
  readonly host: string;
  readonly port: number;
  readonly tls: boolean;
}

/** Gives nothing for text that is no endpoint, or that would send data keys over a network in the clear. */
export function parseEndpoint(text: string): Endpoint | undefined {
  const address = text.includes('://') ? text : `https://${text}`;
  if (!URL.canParse(address)) return undefined;
  const { protocol, hostname: host, port, href, origin } = new URL(address);
  const tls = protocol === 'https:';
  const isLoopback = host === 'localhost' || host === '[::1]' || (isIPv4(host) && host.startsWith('127.'));
  if (href !== `${origin}/` || !(tls || (protocol === 'http:' && isLoopback))) return undefined;
  return { host, port: Number(port || (tls ? 443 : 80)), tls };
}
