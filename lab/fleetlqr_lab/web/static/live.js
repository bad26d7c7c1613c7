// Keeps the page current: it fetches the page again, and changes what differs.
// The server writes all the markup. No text is ever turned into markup here.

const POLL_MS = 1000;
const PATIENCE_MS = 10000;
const main = document.querySelector("main");
let timer, request;

const isBlank = (node) => node.nodeType === Node.TEXT_NODE && !node.nodeValue.trim();
const kindOf = (node) => (isBlank(node) ? "" : `${node.nodeName} ${node.dataset?.key ?? node.id}`);

// Nodes that stay are kept, and with them the focus, the scrolling and any transition.
function morph(node, wanted) {
  if (node.isEqualNode(wanted)) return;
  if (node.nodeType !== Node.ELEMENT_NODE) {
    node.nodeValue = wanted.nodeValue;
    return;
  }
  for (const { name } of [...node.attributes]) {
    if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  morphChildren(node, [...wanted.childNodes]);
}

function morphChildren(parent, wanted) {
  const spare = new Map();
  for (const child of [...parent.childNodes].reverse()) {
    const kind = kindOf(child);
    (spare.get(kind) ?? spare.set(kind, []).get(kind)).push(child);
  }
  // Keeping the blanks between blocks would move a block whenever one before it goes.
  const kept = wanted.map((child) => (isBlank(child) ? null : spare.get(kindOf(child))?.pop()));
  for (const child of [...spare.values()].flat()) child.remove();
  let next = parent.firstChild;
  wanted.forEach((child, place) => {
    const node = kept[place] ?? child;
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
    if (node !== child) morph(node, child);
  });
}

function refresh(then) {
  clearTimeout(timer);
  request?.abort();
  // Unlike fetch, this gives a parsed document, whose scripts do not run.
  const own = (request = new XMLHttpRequest());
  own.open("GET", location.href);
  own.responseType = "document";
  own.timeout = PATIENCE_MS;
  own.onload = own.onerror = own.ontimeout = () => {
    const fresh = own.status === 200 && own.response?.querySelector("main");
    if (fresh) {
      morph(main, fresh);
      then?.();
    } else {
      document.getElementById("lost").hidden = "over" in main.dataset;
    }
    if (!document.hidden) timer = setTimeout(refresh, POLL_MS);
  };
  own.send();
}

main.addEventListener("click", (event) => {
  const href = event.target.closest("a")?.getAttribute("href");
  if (!href || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  const plantOf = (search) => new URLSearchParams(search).get("plant");
  const opens = plantOf(href) !== plantOf(location.search);
  history.pushState(null, "", href);
  refresh(() => opens && document.getElementById("plant")?.focus());
});

main.addEventListener("input", (event) => {
  const url = new URL(location.href);
  url.searchParams.set("find", event.target.value);
  url.searchParams.delete("skip");
  history.replaceState(null, "", url);
  refresh();
});

main.addEventListener("submit", (event) => event.preventDefault());
addEventListener("popstate", () => refresh());
document.addEventListener("visibilitychange", () => document.hidden || refresh());
timer = setTimeout(refresh, POLL_MS);
