function section(id: string, title: string, about: string, controls = ''): string {
  return `<section aria-labelledby="${id}-title">
    <h2 id="${id}-title">${title}</h2>
    <p class="about" id="${id}-about">${about}</p>${controls}
    <p class="notice" id="${id}-notice" role="status"></p>
    <div class="sheet" id="${id}"></div>
  </section>`;
}

// Outside the parts that are redrawn, so that a refresh never takes the focus.
const DRILL_FORM = `<form id="drill-form" class="row">
  <label for="drill-key">Key</label>
  <select id="drill-key"></select>
  <button id="drill-run" class="primary">Run drill</button>
</form>`;

/** `admitted` says that the request had a token, as behind a proxy that adds one. The script then asks for none. */
export function markup(style: string, script: string, admitted: boolean): string {
  // The token's field has no name, so that no submission could carry it.
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>polykms status</title>
<link rel="icon" href="data:,">
<style>${style}</style>
</head>
<body${admitted ? ' data-admitted' : ''}>
<header>
  <h1>polykms <span>status</span></h1>
  <div class="row" id="tools" hidden>
    <span id="updated"></span>
    <label><input type="checkbox" id="live" checked> Live</label>
    <button id="refresh">Refresh</button>
    <button id="sign-out"${admitted ? ' hidden' : ''}>Sign out</button>
  </div>
</header>
<main>
  <noscript><p>This page needs JavaScript. <code>GET /v1/status</code> gives the same facts.</p></noscript>
  <form id="sign-in"${admitted ? ' hidden' : ''}>
    <h2>Sign in</h2>
    <label for="token">Token</label>
    <input id="token" type="password" required autofocus autocomplete="off" aria-describedby="token-help">
    <p class="notice" id="refusal" role="alert"></p>
    <button class="primary">Sign in</button>
    <p class="about" id="token-help">Any token that may read <code>status</code> will do. It stays in this tab’s
      memory until you sign out or reload. <code>polykms token create</code> makes one.</p>
  </form>
  <div id="board" hidden>
    <div id="summary" role="status" tabindex="-1"></div>
    <div id="details">
      ${section('providers', 'Providers', 'In fallback order. Latency is that of the last probe.')}
      ${section('keys', 'Keys', 'Which provider holds which key.')}
      ${section('keyrings', 'Keyrings', 'Age is that of the active version. Usage counts all versions.')}
      ${section('degraded', 'Degraded writes', '')}
      ${section('drill', 'Drill', 'Simulates the loss of each provider. Real requests are not affected.', DRILL_FORM)}
      ${section('activity', 'Recent activity', 'Requests to every replica, without this page’s own refreshes.')}
    </div>
  </div>
</main>
<script type="module">${script}</script>
</body>
</html>
`;
}
