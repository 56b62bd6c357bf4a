/** The second part of the page's script: what each section shows of the API's replies. */
export const VIEWS = /* js */ String.raw`
const BREAKERS = { CLOSED: 'Closed', OPEN: 'Open', HALF_OPEN: 'Half-open' };
const VERDICTS = { passed: 'good', limited: 'warn', failed: 'bad' };

/** Those that need attention come first, so that the limit on rows cannot hide them. */
const troubledFirst = (items, isTroubled) => [...items.filter(isTroubled), ...items.filter((item) => !isTroubled(item))];

function showSummary(tone, headline, detail) {
  show('summary', mark(tone, headline), paragraph(detail));
  document.title = headline + ' · polykms';
}

function showStatus(report) {
  showHealth(report);
  showProviders(report);
  showKeys(report);
  showKeyrings(report);
  showDegraded(report);
  showReading('providers', report.readings.health, report.timestamp);
  showReading('keys', report.readings.keys, report.timestamp);
  showReading('keyrings', report.readings.keyrings, report.timestamp);
}

function showHealth({ overallStatus, providers, writePolicy, readings }) {
  const down = providers.filter(({ status }) => status === 'unhealthy').map(({ name }) => name);
  const failing = down.length > 0 ? 'Failing: ' + down.join(', ') + '. ' : '';
  const required = writePolicy.requiredProviders.join(', ');
  const needs = 'A write needs ' + count(writePolicy.minCopies, 'provider') + (required && ', including ' + required) + '.';
  if (overallStatus === 'unknown' || readings.health.code) {
    showSummary('plain', 'Health is not known', 'No current probe of the providers has come back.');
  } else if (overallStatus === 'healthy') {
    showSummary('good', 'All providers are working', needs);
  } else if (overallStatus === 'degraded') {
    showSummary('warn', 'Degraded, and still serving', (failing || 'The audit log is failing. ') + needs);
  } else {
    showSummary('bad', 'Writes are failing', failing ? failing + needs : 'The audit log is failing.');
  }
}

function showReading(id, { checkedAt, pending, code }, now) {
  const from = checkedAt ? ' This is how things stood at ' + clock(checkedAt) + '.' : '';
  const isLate = pending && (!checkedAt || Date.parse(now) - Date.parse(checkedAt) > 90_000);
  show(id + '-notice', code ? 'The last reading failed (' + code + ').' + from : isLate && 'A reading is under way.' + from);
  // An empty list would pass for a fact.
  if (!checkedAt && id !== 'providers') show(id);
}

function showProviders({ providers }) {
  const state = ({ status, reason, code }) =>
    status === 'unhealthy'
      ? [mark('bad', 'Down'), small(reason?.replace('-', ' ') ?? code)]
      : status === 'healthy' ? mark('good', 'Up') : mark('plain', 'Not known');
  table('providers', ['Provider', 'State', 'Breaker', 'Latency'], providers, (provider, index) => [
    [index + 1 + '. ', named(provider.name), !provider.writes && small('Never written to'), small(provider.error)],
    state(provider),
    [BREAKERS[provider.breaker.state], provider.breaker.failureCount > 0 && small(count(provider.breaker.failureCount, 'failure'))],
    provider.status === 'healthy' ? milliseconds(provider.latency) : '–',
  ]);
}

function showKeys({ keys, providers }) {
  const isEnabled = ({ keyState = 'Enabled' }) => keyState === 'Enabled';
  const holding = (held = {}) => {
    if (held.status === 'missing') return mark('warn', 'Missing');
    if (held.status === 'failed') return held.code === 'ERR_ACCESS_DENIED' ? mark('warn', 'Denied') : mark('plain', 'No answer');
    if (held.status !== 'ok') return mark('plain', 'Not known');
    if (!isEnabled(held)) return mark('bad', held.keyState.replace(/(?<=[a-z])[A-Z]/g, (letter) => ' ' + letter.toLowerCase()));
    return [mark('good', 'Holds'), held.ageDays > 0 && small(age(held.ageDays) + ' old')];
  };
  const isTroubled = (key) => Object.values(key.providers).some((held) => held.status === 'missing' || !isEnabled(held));
  const names = providers.map(({ name }) => name);
  table('keys', ['Key', ...names], troubledFirst(keys, isTroubled),
    (key) => [named(key.keyId), ...names.map((name) => holding(key.providers[name]))],
    'There is no key that this token may list.');
}

function showKeyrings({ keyrings }) {
  const state = (ring) => {
    if (ring.state === 'revoked') return mark('bad', 'Revoked');
    return ring.degraded ? [mark('warn', 'Lacks a copy'), small('Rewrap it')] : mark('good', 'Enabled');
  };
  table('keyrings', ['Keyring', 'State', 'Version', 'Age', 'Encryptions', 'Rotates'],
    troubledFirst(keyrings, (ring) => ring.degraded),
    (ring) => [
      [named(ring.name), ring.keyId && small('under ' + ring.keyId)],
      state(ring),
      ring.activeVersion,
      sentence(age(ring.ageDays)),
      [number(ring.encryptions), small(size(ring.bytes))],
      ring.rotationDue ? 'At its next use' : ring.rotatesAt ? day(ring.rotatesAt) : 'Not by age',
    ],
    'There is no keyring that this token may list.');
}

function showDegraded({ degradedWrites, startedAt }) {
  show('degraded-about', 'Written with a copy missing, by this replica since ' + clock(startedAt) + '. Rewrapping adds the copy.');
  table('degraded', ['Key', 'Writes', 'Last missing', 'Last at'], degradedWrites.keys,
    (key) => [named(key.keyId), number(key.count), named(key.missing.join(', ')), moment(key.lastAt)],
    'None under the keys that this token may list.');
}

function showActivity(entries) {
  const result = ({ code, httpStatus, degraded }) =>
    code
      ? [mark(httpStatus >= 500 ? 'bad' : 'warn', [401, 403, 429].includes(httpStatus) ? 'Refused' : 'Failed'), small(code)]
      : degraded ? mark('warn', 'Degraded') : mark('good', 'Done');
  table('activity', ['Operation', 'Token', 'Result', 'Time'], entries,
    (entry) => [
      [entry.operation, small(entry.resource)],
      entry.accessor ? [named(entry.tokenName), element('small', { title: entry.accessor }, entry.accessor.slice(0, 8) + '…')] : ['None', small(entry.address)],
      result(entry),
      moment(entry.timestamp),
    ],
    'No recent request is about anything that this token may list.');
}

function showDrill({ keyId, status, scenarios, timestamp }) {
  const title = ({ fault, provider }) =>
    ({ none: 'No fault', down: provider + ' down', hang: provider + ' hangs', only: 'Only ' + provider })[fault];
  const lost = ({ lost, sent }) => lost + ' of ' + sent;
  const outcome = {
    passed: 'No request was lost.',
    limited: 'Only requests that the configuration rules out were lost.',
    failed: 'Requests were lost.',
  };
  show('drill-notice', mark(VERDICTS[status], sentence(status)), ' for ', named(keyId), ' at ', moment(timestamp), '. ', outcome[status]);
  table('drill', ['Scenario', 'Result', 'Writes lost', 'Reads lost', 'Read by', 'Write delay', 'Read delay'], scenarios, (scenario) => [
    [title(scenario), scenario.reasons.map(small)],
    mark(VERDICTS[scenario.status], sentence(scenario.status)),
    lost(scenario.writes),
    lost(scenario.reads),
    named(scenario.reads.servedBy.join(', ') || '–'),
    milliseconds(scenario.writes.addedLatency),
    milliseconds(scenario.reads.addedLatency),
  ]);
}
`;
