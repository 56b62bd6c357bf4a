import { expect, test } from 'vitest';
import { errorName } from '../src/errors.js';

test('a foreign error is named by its code or class, whatever was thrown', () => {
  const hostile = {
    get code() {
      throw new Error('no');
    },
  };
  const thrown = [
    Object.assign(new Error('secret'), { code: 'EIO' }),
    new TypeError('secret'),
    null,
    hostile,
  ];
  expect(thrown.map(errorName)).toEqual(['EIO', 'TypeError', 'unknown error', 'unknown error']);
});
