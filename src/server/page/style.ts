export const STYLE = /* css */ `
:root {
  color-scheme: light dark;
  --page: #f6f7f8; --card: #fff; --line: #dde1e5; --edge: #7d8791; --text: #1d242b; --quiet: #59636e;
  --accent: #1f5fa8; --good: #1a7240; --warn: #855700; --bad: #b3261e;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #14181c; --card: #1c2127; --line: #313942; --edge: #76818d; --text: #e4e8ec; --quiet: #9fa9b4;
    --accent: #86b7f0; --good: #6cc793; --warn: #e3b65b; --bad: #f49189;
  }
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body {
  max-width: 68rem; margin: 0 auto; padding: 1.25rem 1rem 3rem;
  background: var(--page); color: var(--text); font: 0.9375rem/1.45 system-ui, sans-serif;
}
h1, h2, p { margin: 0; }
h1 { font-size: 1.25rem; }
h1 span { color: var(--quiet); font-weight: 400; }
h2 { font-size: 1.0625rem; }
section { margin-top: 1.75rem; }
header, .row { display: flex; flex-wrap: wrap; align-items: center; gap: 0.5rem 0.75rem; }
header { justify-content: space-between; min-height: 2.25rem; margin-bottom: 1rem; }
form.row { margin-top: 0.625rem; }
.about, #updated, small { color: var(--quiet); font-size: 0.8125rem; }
small { display: block; font-weight: 400; }

button, select, #token {
  min-height: 2.25rem; padding: 0 0.75rem; border: 1px solid var(--edge); border-radius: 0.375rem;
  background: var(--card); color: inherit; font: inherit;
}
select { min-width: 8rem; max-width: min(20rem, 50vw); }
button { cursor: pointer; }
button.primary { border-color: var(--accent); background: var(--accent); color: var(--card); font-weight: 600; }
button[aria-disabled='true'] { opacity: 0.6; cursor: default; }
:focus-visible { outline: 2px solid var(--accent); outline-offset: 2px; }
#summary:focus { outline: none; }

#sign-in, #summary, .sheet { border: 1px solid var(--line); border-radius: 0.5rem; background: var(--card); }
#sign-in { display: grid; gap: 0.5rem; max-width: 26rem; margin: 12vh auto 0; padding: 1.5rem; }
#sign-in .notice { margin: 0; }
#summary { padding: 0.875rem 1rem; overflow-wrap: anywhere; }
#summary .mark { font-size: 1.125rem; font-weight: 600; }
.notice { color: var(--warn); overflow-wrap: anywhere; }
.notice:not(:empty) { margin-top: 0.5rem; }
#drill-notice { color: inherit; }
.stale #providers, .stale #keys, .stale #keyrings, .stale #degraded { filter: grayscale(1); border-style: dashed; }

/* Each tone has a shape of its own, and always comes with words. */
.mark::before { display: inline-block; width: 0.6em; height: 0.6em; margin-right: 0.45em; content: '';
  background: currentColor; forced-color-adjust: none; }
.good::before { border-radius: 50%; color: var(--good); }
.warn::before { clip-path: polygon(50% 0, 100% 100%, 0 100%); scale: 1.2; }
.plain::before { border: 1px solid; border-radius: 50%; background: none; box-sizing: border-box; }
.warn { color: var(--warn); }
.bad { color: var(--bad); }
.plain { color: var(--quiet); }

.sheet { margin-top: 0.625rem; overflow-x: auto; }
.sheet:empty { display: none; }
.sheet > p { padding: 0.625rem 1rem; color: var(--quiet); }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.5rem 1rem; text-align: left; vertical-align: baseline; }
thead th { color: var(--quiet); font-size: 0.8125rem; font-weight: 500; }
tbody tr, table + p { border-top: 1px solid var(--line); }
tbody th { width: 24%; font-weight: 600; }
bdi, small { overflow-wrap: anywhere; }
td .mark, time { white-space: nowrap; }

@media (max-width: 46rem) {
  button, select, #token { min-height: 2.75rem; font-size: 1rem; }
  header { row-gap: 0.25rem; }
  header::after { width: 100%; content: ''; }
  #tools { display: contents; }
  #tools label, #tools button { order: 1; }
  #tools label { flex: 1; padding: 0.625rem 0; }
  thead { position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%); }
  .sheet { position: relative; }
  table, tbody { display: block; }
  tbody tr { display: grid; grid-template-columns: repeat(auto-fill, minmax(5.75rem, 1fr)); gap: 0.25rem 0.5rem;
    padding: 0.625rem 0.75rem; font-size: 0.875rem; }
  tbody tr:first-child { border-top: 0; }
  tbody th, td { padding: 0; overflow-wrap: anywhere; }
  tbody th { grid-column: 1 / -1; width: auto; }
  td::before { display: block; color: var(--quiet); font-size: 0.75rem; content: attr(data-label); }
  td .mark, time { white-space: normal; }
}
`;
