import { setTimeout as sleep } from 'node:timers/promises';
import { KMSIntegrationService } from '../../dist/index.js';
import { startAwsServer } from '../servers/aws.js';
import { FAULTS } from '../servers/http-server.js';
import { startClouds } from '../support/clouds.js';
import { choices } from './random.js';
import { GUARD, KEYS } from './settings.js';

/** What AWS gives for a wrap while it lies: well formed, and of no use. */
export const USELESS_COPY = Buffer.alloc(92, 'useless ');

const FAULTS_AT = {
  'aws-kms': [...FAULTS, 'slow-credentials', 'useless-copy'],
  'azure-keyvault': [...FAULTS, 'slow-credentials'],
  'gcp-kms': FAULTS,
  local: ['missing-file'],
};

/** Four providers, each of which breaks and mends on a schedule of its own, and a record of when. */
export async function startFaultyClouds(seed) {
  /** Provider → `{ kind, from, to }`, oldest first. */
  const spans = Object.fromEntries(Object.keys(FAULTS_AT).map((name) => [name, []]));
  const current = {};
  let rotations = 0;

  const clouds = await startClouds(() =>
    startAwsServer({
      intercept(operation, { KeyId }, proceed) {
        const reply = proceed();
        // Only under the key that needs two copies: nothing can save a message whose one copy is useless.
        const lies = current['aws-kms']?.kind === 'useless-copy' && KeyId === 'alias/ledger';
        return lies && operation === 'Encrypt'
          ? { ...reply, CiphertextBlob: USELESS_COPY.toString('base64') }
          : reply;
      },
    }),
  );
  const operator = new KMSIntegrationService({ providers: { local: clouds.providers().local } });

  /** Credentials that have always just expired, so that each call has to ask for them. */
  function providers(settings) {
    const all = clouds.providers(settings);
    const lookUp = (name, value) => async () => {
      await current[name]?.stalled;
      return value;
    };
    const { accessKeyId, secretAccessKey, ...aws } = all['aws-kms'];
    const azure = all['azure-keyvault'];
    const credentials = lookUp('aws-kms', { accessKeyId, secretAccessKey, expiration: new Date(1) });
    const getToken = lookUp('azure-keyvault', { token: azure.credential.accessToken, expiresOnTimestamp: 1 });
    return {
      ...all,
      'aws-kms': { ...aws, credentials },
      'azure-keyvault': { ...azure, credential: { getToken } },
    };
  }

  async function breakFor(name, kind, milliseconds, signal) {
    const span = { kind, from: performance.now(), to: Infinity };
    const over = sleep(milliseconds, undefined, { signal }).catch(() => {});
    spans[name].push(span);
    current[name] = { kind, stalled: kind === 'slow-credentials' ? over : undefined };
    if (kind !== 'slow-credentials' && kind !== 'useless-copy') await clouds.servers[name].setFault(kind);
    await over;
    await clouds.servers[name].setFault();
    current[name] = undefined;
    span.to = performance.now();
  }

  const schedules = Object.entries(FAULTS_AT).map(([name, kinds]) => {
    const random = choices(`${seed} ${name}`);
    const deck = random.deck(kinds);
    return async (signal) => {
      while (!signal.aborted) {
        await breakFor(name, deck.next().value, random.between(100, 2 * GUARD.timeout), signal);
        // Behind the back of the instances under load.
        const keyId = random.oneOf(KEYS);
        await (name === 'local' ? operator.rotateKey(keyId) : clouds.servers[name].rotate(keyId));
        rotations++;
        await sleep(random.between(100, 4 * GUARD.timeout), undefined, { signal }).catch(() => {});
      }
    };
  });

  return {
    names: clouds.names,
    servers: clouds.servers,
    spans,
    providers,
    get rotations() {
      return rotations;
    },
    /** Lets faults come and go while `work` runs, and mends everything after it. */
    async during(work) {
      const controller = new AbortController();
      await Promise.all([
        work().finally(() => controller.abort()),
        ...schedules.map((run) => run(controller.signal)),
      ]);
    },
    closeOperator: () => operator.close(),
    stop: () => clouds.stop(),
  };
}
