/** The last part of the page's script: signing in, refreshing and the drill. */
export const CONTROLS = /* js */ String.raw`
const INTERVAL = 5000;
const PATIENCE = 10_000;
const ACTIVITY_ROWS = 15;
/** Replicas store their entries a little late, and their clocks differ. */
const OVERLAP = 60_000;

/** All that belongs to one sign-in. The token is nowhere else. */
let session;

async function ask(mine, path, { timeout, ...options } = {}) {
  const signal = AbortSignal.any([mine.ended.signal, ...(timeout ? [AbortSignal.timeout(timeout)] : [])]);
  const headers = mine.token ? { authorization: 'Bearer ' + mine.token } : {};
  let reply;
  try {
    const response = await fetch(path, { ...options, headers, signal, redirect: 'error' });
    const body = await response.json().catch(() => undefined);
    const problem = body?.error ? sentence(visible(body.error)) : 'The reply was not from polykms (HTTP ' + response.status + ')';
    reply = response.ok && body ? { body } : { status: response.status, problem: problem + '.' };
  } catch {
    reply = { problem: 'The server does not answer.' };
  }
  if (session === mine && reply.status === 401) signOut('The token is unknown, has expired or was revoked.');
  return session === mine ? reply : undefined;
}

function signIn(token) {
  signOut();
  session = { token, ended: new AbortController(), entries: [] };
  refresh();
}

function signOut(reason) {
  session?.ended.abort();
  clearTimeout(session?.timer);
  session = undefined;
  for (const node of document.querySelectorAll('.sheet, .notice, #summary, #drill-key')) node.replaceChildren();
  show('refusal', reason);
  document.title = 'polykms status';
  if (!byId('board').hidden || reason) showBoard(false);
}

function showBoard(shown) {
  byId('sign-in').hidden = shown;
  byId('board').hidden = byId('tools').hidden = !shown;
  byId(shown ? 'summary' : 'token').focus();
}

async function refresh() {
  const mine = session;
  if (!mine || mine.refreshing) return;
  mine.refreshing = true;
  clearTimeout(mine.timer);
  try {
    if (await refreshStatus(mine)) await refreshActivity(mine);
  } finally {
    mine.refreshing = false;
    if (session === mine) mine.timer = setTimeout(tick, INTERVAL);
  }
}

function tick() {
  if (!session?.report) return;
  if (byId('live').checked && !document.hidden) refresh();
  else showStale(session, 'Refreshing is paused.');
}

function showStale({ receivedAt }, why) {
  byId('board').classList.add('stale');
  showSummary('plain', 'Not current', why + ' This is how things stood at ' + clock(receivedAt) + '.');
}

async function refreshStatus(mine) {
  const reply = await ask(mine, 'v1/status', { timeout: PATIENCE });
  if (!reply) return false;
  if (!reply.body) {
    if (reply.status === 403) signOut('This token lacks the capability read on status, which the page needs.');
    else if (mine.report) showStale(mine, reply.problem);
    else signOut(reply.problem);
    return false;
  }
  mine.report = reply.body;
  mine.receivedAt = Date.now();
  byId('board').classList.remove('stale');
  showStatus(mine.report);
  offerKeys(mine);
  show('updated', 'Updated ' + clock(mine.receivedAt));
  if (byId('board').hidden) showBoard(true);
  return true;
}

async function refreshActivity(mine) {
  // Each refusal is audited, and would fill the activity that others see.
  if (mine.lacksAudit) return;
  // Only what is new: a quiet server would otherwise search all of its own refreshes each time.
  const query = new URLSearchParams({ polls: false, limit: 2 * ACTIVITY_ROWS, ...(mine.since && { since: mine.since }) });
  const reply = await ask(mine, 'v1/audit?' + query, { timeout: PATIENCE });
  if (!reply) return;
  mine.lacksAudit = reply.status === 403;
  if (mine.lacksAudit) {
    show('activity-notice');
    return show('activity', paragraph('This token lacks the capability read on audit, so activity is not shown.'));
  }
  show('activity-notice', reply.problem && 'Not current. ' + reply.problem);
  if (!reply.body) return;
  mine.since = new Date(Date.parse(mine.report.timestamp) - OVERLAP).toISOString();
  // A browser has no token when it fetches the sign-in form.
  const fresh = reply.body.entries.filter((entry) => entry.operation !== 'getStatusPage' || entry.accessor);
  const unique = new Map([...fresh, ...mine.entries].map((entry) => [JSON.stringify(entry), entry]));
  mine.entries = [...unique.values()]
    .sort((a, b) => Date.parse(b.timestamp) - Date.parse(a.timestamp))
    .slice(0, ACTIVITY_ROWS);
  showActivity(mine.entries);
}

function offerKeys({ report, drilling }) {
  const select = byId('drill-key');
  const chosen = select.value;
  const ids = report.keys.map(({ keyId }) => keyId);
  show('drill-key', ids.map((value) => element('option', { value }, visible(value))));
  if (select.value !== chosen && ids.includes(chosen)) select.value = chosen;
  // A button that is really disabled would lose the focus.
  byId('drill-run').setAttribute('aria-disabled', Boolean(drilling) || ids.length === 0);
}

async function drill(mine) {
  const keyId = byId('drill-key').value;
  if (mine.drilling) return;
  if (!keyId) return show('drill-notice', 'A drill needs a key that this token may list.');
  mine.drilling = true;
  offerKeys(mine);
  show('drill');
  show('drill-notice', 'Drilling ', named(keyId), '. A simulated hang can take as long as its provider’s timeout.');
  const reply = await ask(mine, 'v1/drill/' + encodeURIComponent(keyId), { method: 'POST' });
  if (!reply) return;
  mine.drilling = false;
  offerKeys(mine);
  if (reply.body) showDrill(reply.body);
  else show('drill-notice', mark('warn', 'No result. ' + reply.problem));
}

function on(id, type, act) {
  byId(id).addEventListener(type, (event) => {
    event.preventDefault();
    act();
  });
}

on('sign-in', 'submit', () => {
  const token = byId('token').value.trim().replace(/^bearer\s+/i, '');
  byId('token').value = '';
  // Anything else, such as a password typed by habit, is not sent.
  if (/^pkt\d+_[\w-]+$/.test(token)) signIn(token);
  else signOut('That is not a polykms token. One starts with pkt1_.');
});
on('sign-out', 'click', () => signOut());
on('refresh', 'click', () => {
  session.lacksAudit = false;
  refresh();
});
on('live', 'change', tick);
on('drill-form', 'submit', () => drill(session));
document.addEventListener('visibilitychange', () => document.hidden || tick());
if ('admitted' in document.body.dataset) signIn();
`;
