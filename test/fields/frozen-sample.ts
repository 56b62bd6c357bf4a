// What test/frozen/fields-v1.json holds, under the keyring in test/frozen/fields-v1.db. Never change it.
export const options = {
  table: 'users',
  idField: ['tenant', 'id'],
  fields: {
    email: { index: true, normalize: 'lowercase' },
    born: { index: true },
    code: { deterministic: true },
    'cards[].number': { index: 'term', normalize: 'digits' },
    'secrets.*': true,
    'a\\.b': true,
    everything: true,
  },
} as const;

export const record = {
  tenant: '0B9F6F3E-6C0A-4C57-9A51-3D0D1F6E2A11',
  id: 42,
  email: ' Zoë@Example.com',
  born: new Date('1990-02-03T04:05:06.007Z'),
  code: 1234,
  cards: [{ number: '4242 4242 4242 4242' }],
  secrets: { deploy: 'hunter2' },
  'a.b': true,
  everything: [
    null,
    undefined,
    '',
    -0,
    NaN,
    1.5,
    false,
    -(2n ** 70n),
    new Date(0),
    Buffer.of(0, 255),
    { a: [{}] },
  ],
};
