import { errorName, KmsError, unavailable, type ErrorCode } from '../../errors.js';

const REFUSALS = new Map<string, [ErrorCode, string]>([
  ['AccessDeniedException', ['ERR_ACCESS_DENIED', 'access is denied']],
  ['NotFoundException', ['ERR_KEY_NOT_FOUND', 'there is no such key']],
  ['DisabledException', ['ERR_KEY_DISABLED', 'the key is disabled']],
  ['KMSInvalidStateException', ['ERR_KEY_DISABLED', 'the key is pending deletion, or not ready']],
  ['InvalidCiphertextException', ['ERR_INVALID_CIPHERTEXT', 'the ciphertext or its context was altered']],
  ['IncorrectKeyException', ['ERR_INVALID_CIPHERTEXT', 'the ciphertext was made with another key']],
  ['InvalidKeyUsageException', ['ERR_INVALID_ARGUMENT', 'the key has another purpose']],
  ['UnsupportedOperationException', ['ERR_UNSUPPORTED', 'this kind of key does not support it']],
  ['AlreadyExistsException', ['ERR_INVALID_ARGUMENT', 'the name is taken']],
  ['ConflictException', ['ERR_INVALID_ARGUMENT', 'a rotation is under way or due; try again later']],
  // The SDK takes this for throttling, but in KMS it is a quota on keys, aliases or rotations.
  ['LimitExceededException', ['ERR_LIMIT_EXCEEDED', 'a quota on keys, aliases or rotations is used up']],
]);

const OUTAGES =
  /^(KMSInternal|DependencyTimeout|KeyUnavailable|InternalFailure|ServiceUnavailable|RequestTimeout)/;
const BAD_CREDENTIALS =
  /^(UnrecognizedClient|InvalidClientTokenId|ExpiredToken|RequestExpired|(Incomplete|Invalid)Signature|SignatureDoesNotMatch|MissingAuthenticationToken|OptInRequired|SubscriptionRequired)/;

/** Puts an SDK error in our words. Its own message is dropped: it may quote the request. */
export function translateError(error: unknown, operation: string, subject: string): KmsError {
  const name = errorName(error);
  const status = (error as { $metadata?: { httpStatusCode?: number } } | undefined)?.$metadata
    ?.httpStatusCode;
  const say = (cause: string): string =>
    `AWS KMS ${operation} failed for ${subject}: ${cause} (${name}${status ? `, HTTP ${status}` : ''})`;

  if (name === 'ThrottlingException' || status === 429) {
    return unavailable('throttled', say('too many requests'));
  }
  if (BAD_CREDENTIALS.test(name)) {
    return unavailable('credentials', say('the credentials are wrong or expired, or the clock is off'));
  }
  if (!status) return unavailable('outage', say('the service cannot be reached'));
  if (status >= 500 || status === 408 || OUTAGES.test(name)) {
    return unavailable('outage', say('the service is failing'));
  }
  if (status === 413) return new KmsError('ERR_LIMIT_EXCEEDED', say('the request is too large'));
  // KMS names each of its errors. Anything else is a proxy's page, or a reply that was cut short.
  if (status < 400 || !/(Exception|ValidationError)$/.test(name)) {
    return unavailable('bad-reply', say('the reply is not one of KMS'));
  }

  // Asking a symmetric key for its public half is the caller's mistake, not a missing feature.
  const wrongPurpose = operation === 'GetPublicKey' && name === 'UnsupportedOperationException';
  const [code, cause] = REFUSALS.get(wrongPurpose ? 'InvalidKeyUsageException' : name) ?? [
    operation === 'Decrypt' ? 'ERR_INVALID_CIPHERTEXT' : 'ERR_INVALID_ARGUMENT',
    /^(En|De)crypt$/.test(operation)
      ? 'the request was refused; check the context for empty or very long entries'
      : 'the request was refused',
  ];
  return new KmsError(code, say(cause));
}

export function badReply(operation: string, subject: string): KmsError {
  return unavailable('bad-reply', `AWS KMS ${operation} gave an unusable reply for ${subject}`);
}
