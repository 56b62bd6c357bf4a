import { expect, test } from 'vitest';
import { mask, suggestFields } from '../../src/fields/index.js';

test.each([
  ['card', '4242 4242 4242 1234', '**** **** **** 1234'],
  ['card', '378282246310005\n', '***********0005'],
  ['card', '1234', '****'],
  ['nationalId', '123-45-6789', '***-**-6789'],
  ['nationalId', 'QQ 12 34 56 C', '** ** *4 56 C'],
  ['nationalId', '12-3456', '****'],
  ['email', 'someone@example.com', 's****@example.com'],
  ['email', '😀😀😀@example.com', '😀****@example.com'],
  ['email', 'jo@example.com', '****@example.com'],
  ['email', 'a@b.c, other@example.com', '****'],
  ['email', 'p@ss word', '****'],
  ['apiKey', `sk_test_${'x'.repeat(20)}abcd`, 'sk_test_****abcd'],
  ['apiKey', `ab_cd_${'x'.repeat(20)}abcd`, '****abcd'],
  ['apiKey', 'sk_test_short', '****'],
  ['apiKey', '', '****'],
])('mask of the %s %j', (kind, value, masked) => {
  expect(mask(value, kind)).toBe(masked);
});

test('mask refuses other arguments', () => {
  expect(() => mask(4242, 'card')).toThrow(/takes a string/);
  expect(() => mask('x', 'toString')).toThrow(/one of card/);
});

test('suggestions go by whole words in any spelling', () => {
  const sensitive = {
    SSN: 'nationalId',
    userSSN: 'nationalId',
    tax_id: 'nationalId',
    'credit-card': 'card',
    APIKey: 'apiKey',
    refresh_token: 'secret',
    emailAddress: 'email',
    phone2: 'phone',
    dateOfBirth: 'birthDate',
    passwords: 'password',
  };
  const harmless = [
    'className',
    'company',
    'shipping',
    'emailVerifiedAt',
    'email_index',
    'address_id',
    'hasPin',
  ];
  expect(suggestFields([...Object.keys(sensitive), ...harmless])).toEqual(
    Object.entries(sensitive).map(([path, kind]) => ({ path, kind })),
  );
});

test('suggestions from a sample are paths for encryptFields', () => {
  const sample = { name: 'x', wallet: [{ iban: 1 }, { iban: 2 }], 'a.b': { dob: null } };
  sample.self = sample;
  expect(suggestFields(sample).map(({ path }) => path)).toEqual(['wallet[].iban', 'a\\.b.dob']);
  expect(() => suggestFields('ssn')).toThrow(/list of names/);
});
