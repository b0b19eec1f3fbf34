{% include "light_curve.js" %}

const DIGITS = { qso_prob: 3, z_phot: 2, coadd_r: 2, epochs: 0, last_mjd: 1, change_mjd: 1, ra: 5, dec: 5 };
const PAUSE = 1000; // ms
const find = (selector) => document.querySelector(selector);
const dialog = find("dialog");
const sorting = { sort: "qso_prob", order: "descending" };
const shown = new Map();
let latestSearch = 0;

// Text only ever goes in as text nodes.
function element(name, ...children) {
  const made = document.createElement(name);
  made.append(...children);
  return made;
}

function link(id) {
  const button = element("button", id);
  button.dataset.id = id;
  return button;
}

async function get(path) {
  const reply = await fetch(path);
  const content = await reply.json();
  if (!reply.ok) throw new Error(content.error);
  return content;
}

// Redrawing what has not changed would take the reader's selection and focus away.
function fill(selector, content, draw) {
  const text = JSON.stringify(content);
  if (shown.get(selector) !== text) find(selector).replaceChildren(...draw(content));
  shown.set(selector, text);
}

function notice(selector, text) {
  Object.assign(find(selector), { textContent: text, hidden: !text });
}

const count = (number) => Math.round(number).toLocaleString("en");
const terms = (facts) => Object.entries(facts).flatMap(([name, value]) => [element("dt", name), element("dd", value)]);

async function showStatus() {
  const now = await get("api/status");
  notice("#trouble", now.trouble);
  if (now.objects === undefined) return;
  find("#headline").textContent = `${count(now.candidates)} candidates announced among ${count(now.objects)} objects`;
  find("#model").textContent = `Model ${now.model}, trained on ${now.description}.`;
  notice("#simulated", now.simulated ? `${count(now.simulated)} of these objects are simulated, not observed.` : "");
  const facts = {
    "messages in": count(now.messages),
    "messages a second": count(now.messages_per_second),
    "waiting": now.lag === null ? "unknown" : count(now.lag),
    "dead letters": count(now.dead_letters),
  };
  for (const [topic, number] of Object.entries(now.events)) facts[`events on ${topic}`] = count(number);
  fill("#health", facts, terms);
}

async function showFeeds() {
  const feeds = await get("api/events");
  const words = {
    candidates: (event) => `${event.status === "retracted" ? "retracted, " : ""}p ${event.qso_prob.toFixed(2)}`,
    changes: (event) => `${event.kind.replace("_", " ")}, ${Math.abs(event.size).toFixed(2)} mag`,
  };
  for (const [topic, describe] of Object.entries(words)) {
    const item = (event) => element("li", `${event.mjd.toFixed(1)} `, link(event.object_id), ` ${describe(event)}`);
    fill(`#feed-${topic}`, feeds[topic], (events) => events.map(item));
  }
}

function tableRow(row) {
  const numbers = Object.entries(DIGITS).map(([name, digits]) => element("td", row[name]?.toFixed(digits) ?? ""));
  return element("tr", element("td", link(row.id)), ...numbers, element("td", row.flags));
}

async function showTable() {
  const filters = new URLSearchParams(new FormData(find("#filters")));
  const search = ++latestSearch;
  find("#export").href = `api/targets.csv?${filters}`;
  let found = { objects: [] }, words;
  try {
    found = await get(`api/objects?${filters}&${new URLSearchParams(sorting)}`);
    words = `${count(found.total)} found` + (found.total > found.objects.length ? `; the first ${found.objects.length} are shown.` : ".");
  } catch (error) {
    words = error.message;
  }
  if (search !== latestSearch) return;
  find("#found").textContent = words;
  fill("#candidates tbody", found.objects, (rows) => rows.map(tableRow));
}

async function showObject(id) {
  const path = encodeURIComponent(id);
  const found = await get(`api/explanations/${path}`);
  find("dialog h2").textContent = id;
  find("#verdict").textContent = found.verdict;
  plotLightCurve(find("dialog svg"), found.curve, found.colours, found.changes);
  find("#facts").replaceChildren(...terms(found.facts));
  const cells = (name, values) => element("tr", ...values.map((value) => element(name, value)));
  const rows = found.bands.map((band) => cells("td", Object.values(band)));
  find("#bands").replaceChildren(cells("th", Object.keys(found.bands[0] ?? {})), ...rows);
  find("dialog img").removeAttribute("src");
  find("dialog img").src = `api/figures/${path}`;
  dialog.showModal();
}

function sortBy(heading) {
  const again = heading.ariaSort === "descending";
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = again ? "ascending" : "descending";
  Object.assign(sorting, { sort: heading.textContent, order: heading.ariaSort });
  showTable();
}

async function refresh() {
  try {
    await Promise.all([showStatus(), showFeeds(), showTable()]);
  } catch (error) {
    notice("#trouble", `The server does not answer: ${error.message}`);
  }
  setTimeout(refresh, PAUSE);
}

const headings = ["id", ...Object.keys(DIGITS)].map((name) => element("th", element("button", name)));
headings[1].ariaSort = sorting.order;
find("#candidates thead tr").append(...headings, element("th", "flags"));
document.addEventListener("click", ({ target }) => {
  if (target.dataset.id !== undefined) showObject(target.dataset.id).catch((error) => notice("#trouble", error.message));
  else if (target.matches("#candidates th button")) sortBy(target.parentNode);
});
find("#filters").addEventListener("input", showTable);
find("#filters").addEventListener("submit", (event) => event.preventDefault());
history.replaceState(null, "", location.pathname); // the token is in a cookie by now
refresh();
