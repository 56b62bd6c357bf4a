// Works out a process's secrets from what it wrote, apart from the code under test.
import { createDecipheriv, createHmac, hkdfSync, scryptSync } from 'node:crypto';
import { parseCopies, parseHeader } from '../../src/envelope/header.js';

const hkdf = (...args) => Buffer.from(hkdfSync(...args));

/** What HKDF makes of a data key for one message. */
export function derivedFrom(dataKey, message) {
  const messageId = message.subarray(3, 35);
  return {
    'extracted key': createHmac('sha512', messageId).update(dataKey).digest(),
    'content key': hkdf('sha512', dataKey, messageId, Buffer.from('\x04\x78DERIVEKEY'), 32),
  };
}

/** As `[name, bytes]`: every key between the passphrase and the messages, which a keystore's one key wrapped. */
export function secretsOf(keystore, passphrase, messages) {
  const secrets = [];
  const note = (name, bytes) => (secrets.push([name, bytes]), bytes);
  function unseal(key, purpose, sealed, aad) {
    const derived = hkdf('sha256', key, sealed.subarray(0, 32), `polykms-local 1 ${purpose}`, 44);
    const oneTimeKey = note('one-time key', derived.subarray(0, 32));
    const decipher = createDecipheriv('aes-256-gcm', oneTimeKey, derived.subarray(32));
    decipher.setAAD(aad).setAuthTag(sealed.subarray(-16));
    return Buffer.concat([decipher.update(sealed.subarray(32, -16)), decipher.final()]);
  }

  const header = keystore.subarray(0, 52);
  const master = note('master key', scryptSync(passphrase, header.subarray(20), 32, { N: 2 ** header[17] }));
  const { keys } = JSON.parse(unseal(master, 'keystore', keystore.subarray(52, -32), header));
  const [{ id, sealed }] = keys[0].versions;
  const stored = note('stored key', unseal(master, 'key', Buffer.from(sealed, 'base64'), Buffer.from(id)));
  for (const message of messages) {
    const context = message.subarray(37, 37 + message.readUInt16BE(35));
    const dataKey = note(
      'data key',
      unseal(stored, 'copy', parseCopies(parseHeader(message))[0].wrapped, context),
    );
    secrets.push(...Object.entries(derivedFrom(dataKey, message)));
  }
  return secrets;
}
