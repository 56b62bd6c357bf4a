/** The first part of the page's script: elements and wording. A string only ever becomes a text node. */
export const ELEMENTS = /* js */ String.raw`
const MAX_ROWS = 50;
const byId = (id) => document.getElementById(id);

function element(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

/** Control and direction characters are spelled out, so that no name can pass for another. */
function visible(text) {
  return text.replace(
    /[\p{Cc}\u200b\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu,
    (char) => '\\u' + char.charCodeAt(0).toString(16).padStart(4, '0'),
  );
}

const named = (text) => element('bdi', {}, visible(text));
const small = (text) => text && element('small', {}, visible(text));
const mark = (tone, ...words) => element('span', { class: 'mark ' + tone }, words);
const paragraph = (...words) => element('p', {}, words);
const number = (value) => value.toLocaleString();
const count = (value, noun) => number(value) + ' ' + noun + (value === 1 ? '' : 's');
const milliseconds = (value) => (value < 1 ? '<1' : number(Math.round(value))) + ' ms';
const age = (days) => (days === 0 ? 'under a day' : count(days, 'day'));
const day = (time) => new Date(time).toLocaleDateString(undefined, { dateStyle: 'medium' });
const sentence = (text) => text[0].toUpperCase() + text.slice(1);

function clock(time) {
  const date = new Date(time);
  return (day(date) === day(Date.now()) ? '' : day(date) + ' ') + date.toLocaleTimeString();
}

const moment = (time) => element('time', { datetime: time, title: time }, clock(time));

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return number(Math.round((bytes / 1024 ** power) * 10) / 10) + ' ' + ['B', 'KiB', 'MiB', 'GiB', 'TiB'][power];
}

/** The roles are explicit because a phone's layout would take them away. */
function table(id, headings, items, cellsOf, empty) {
  if (items.length === 0) return show(id, paragraph(empty));
  const row = (cells) => element('tr', { role: 'row' }, cells);
  const cell = (content, column) =>
    column === 0
      ? element('th', { scope: 'row', role: 'rowheader' }, content)
      : element('td', { role: 'cell', 'data-label': headings[column] }, content);
  const head = row(headings.map((text) => element('th', { scope: 'col', role: 'columnheader' }, text)));
  const body = items.slice(0, MAX_ROWS).map((item, index) => row(cellsOf(item, index).map(cell)));
  show(
    id,
    element('table', { role: 'table', 'aria-labelledby': id + '-title' },
      element('thead', {}, head), element('tbody', {}, body)),
    items.length > MAX_ROWS && paragraph(number(items.length - MAX_ROWS) + ' more are not shown. The API gives them all.'),
  );
}

/** Leaves alone what is the same, so that selections last and screen readers hear only of changes. */
function show(id, ...children) {
  const target = byId(id);
  const next = [...element('div', {}, children).childNodes];
  const now = target.childNodes;
  if (now.length === next.length && next.every((node, index) => node.isEqualNode(now[index]))) return;
  target.replaceChildren(...next);
}
`;
