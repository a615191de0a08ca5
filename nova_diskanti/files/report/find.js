"use strict";
// Shows copies of the hosts that match, so that the long list is never laid out.
const MOST = 24;
const [input, count, found, all] = ["find", "count", "found", "all"].map((id) =>
  document.getElementById(id),
);
const nameOf = (node) => node.textContent.trim().toLowerCase();
let index;

function copyOf(node, wanted) {
  if (node.matches("li")) {
    const card = document.createElement("article");
    const [name, state] = ["h4", "p"].map((tag) => document.createElement(tag));
    name.textContent = node.textContent;
    state.textContent = `This host is ${node.closest("details").dataset.label}.`;
    card.append(name, state);
    return card;
  }
  const card = node.cloneNode(true);
  for (const name of card.querySelectorAll("li b, title")) {
    if (wanted(nameOf(name))) {
      name.parentNode.classList.add("match");
      card.querySelector("details").open = true;
    }
  }
  return card;
}

function find() {
  const text = input.value.trim().toLowerCase();
  all.hidden = Boolean(text);
  count.textContent = "";
  found.replaceChildren();
  if (!text) return;
  index ??= Array.from(all.querySelectorAll("h4, em span, li b, .names li"), (node) => ({
    name: nameOf(node),
    host: node.closest("article") ?? node,
  }));
  // A whole name finds that alone, or "web-1" would be lost among "web-10" and on.
  const whole = index.some(({ name }) => name === text);
  const wanted = (name) => (whole ? name === text : name.includes(text));
  const hosts = [...new Set(index.filter((e) => wanted(e.name)).map((e) => e.host))];
  found.append(...hosts.slice(0, MOST).map((host) => copyOf(host, wanted)));
  const total = hosts.length.toLocaleString("en");
  count.textContent =
    hosts.length === 0 ? "Nothing on this page has that name."
    : hosts.length === 1 ? "1 host matches."
    : hosts.length <= MOST ? `${total} hosts match.`
    : `${total} hosts match. These are the first ${MOST}.`;
}

if (input) {
  input.hidden = false;
  input.addEventListener("input", find);
}
