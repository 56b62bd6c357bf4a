// Loaded before every test and every Node process that a test starts. Cloud SDKs go looking for metadata
// services when they lack credentials, so anything but loopback is refused before a packet is sent.
import dns from 'node:dns';
import { syncBuiltinESMExports } from 'node:module';
import net from 'node:net';
import { isLoopback } from './is-loopback.js';

for (const name of Object.keys(process.env)) {
  if (/^(https?|all|grpc)_proxy$/i.test(name)) delete process.env[name];
}

// Only the first process drops the developer's own settings: its children get theirs from a test.
if (!process.env.NODE_OPTIONS?.includes(import.meta.url)) {
  for (const name of Object.keys(process.env)) {
    if (/^(AWS|AZURE|GCP|GOOGLE|VAULT|BAO)_|^POLYKMS_(?!TEST_)/.test(name)) delete process.env[name];
  }
  process.env.NODE_OPTIONS = `${process.env.NODE_OPTIONS ?? ''} --import=${import.meta.url}`;
}
process.env.AWS_EC2_METADATA_DISABLED = 'true';
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
process.env.METADATA_SERVER_DETECTION = 'none';

function check(host) {
  if (!isLoopback(host)) throw new Error(`tests may reach loopback only, not ${host}`);
}

const { connect } = net.Socket.prototype;
net.Socket.prototype.connect = function (...args) {
  const [first, second] = Array.isArray(args[0]) ? args[0] : args;
  const host = typeof first === 'object' ? !first.path && first.host : second;
  if (host && typeof host === 'string') check(host);
  return connect.apply(this, args);
};

for (const api of [dns, dns.promises, dns.Resolver.prototype, dns.promises.Resolver.prototype]) {
  for (const name of Object.getOwnPropertyNames(api).filter((key) => /^(lookup$|resolve)/.test(key))) {
    const original = api[name];
    api[name] = Object.defineProperties(function (host, ...rest) {
      check(host);
      return original.call(this, host, ...rest);
    }, Object.getOwnPropertyDescriptors(original));
  }
}
syncBuiltinESMExports();
