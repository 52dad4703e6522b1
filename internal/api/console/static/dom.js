// Views describe the page with h(), and render() changes only what differs. So focus, selection and
// scrolling outlast live updates, and no text is ever parsed as markup.

const SVG = 'http://www.w3.org/2000/svg';
const drawn = new WeakMap();

/**
 * Describes an element, such as h('p.note', {title: 'Why'}, 'Text'). Besides attributes it takes
 * listeners (onclick), a style object, a key that tells it from its siblings, and paint(element).
 */
export function h(spec, ...rest) {
  const [first] = rest;
  const attrs = first?.constructor === Object && !first.spec ? rest.shift() : {};
  return { spec, attrs, children: flatten(rest) };
}

function flatten(children) {
  return children.flat(Infinity).filter((child) => child || child === 0);
}

/** Spells out characters that would be invisible, or would reorder the text around them. */
function escapeInvisible(text) {
  return String(text).replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (character) => {
    const code = character.codePointAt(0);
    return code < 0x80 ? `\\x${code.toString(16).padStart(2, '0')}` : `\\u{${code.toString(16)}}`;
  });
}

/** Makes root hold the given children. If the focused element goes, the panel that held it takes the focus. */
export function render(root, ...children) {
  const focused = document.activeElement;
  const holders = [];
  for (let element = focused; element && root.contains(element); element = element.parentElement) {
    if (element.hasAttribute('tabindex')) holders.push(element);
  }
  patch(root, flatten(children));
  if (focused && !focused.isConnected) {
    holders.find((element) => element.isConnected)?.focus({ preventScroll: true });
  }
}

function identity(view) {
  return view?.spec ? `${view.spec} ${view.attrs.key}` : 'text';
}

function patch(parent, views) {
  const spare = Map.groupBy(parent.childNodes, (node) => identity(drawn.get(node)));
  const nodes = views.map((view) => update(spare.get(identity(view))?.shift() ?? create(parent, view), view));
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    // Moving an element would take its focus away, so the others move around it.
    if (node === next || node.contains(document.activeElement)) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function create(parent, view) {
  if (!view.spec) return document.createTextNode('');
  const [tag] = view.spec.split('.');
  return tag === 'svg' || parent.namespaceURI === SVG ? document.createElementNS(SVG, tag) : document.createElement(tag);
}

function update(node, view) {
  if (!view.spec) {
    const text = escapeInvisible(view);
    if (node.data !== text) node.data = text;
    return node;
  }
  const { key, paint, style = {}, ...attrs } = view.attrs;
  attrs.class = [...view.spec.split('.').slice(1), attrs.class].filter(Boolean).join(' ') || null;
  const before = drawn.get(node) ?? { set: {}, style: {} };
  for (const name in { ...before.set, ...attrs }) {
    if (attrs[name] !== before.set[name]) setAttribute(node, name, attrs[name]);
  }
  for (const name in { ...before.style, ...style }) {
    if (style[name] !== before.style[name]) node.style.setProperty(name, style[name] ?? '');
  }
  drawn.set(node, { spec: view.spec, attrs: { key }, set: attrs, style });
  patch(node, view.children);
  paint?.(node);
  return node;
}

function setAttribute(element, name, value) {
  if (name.startsWith('on')) element[name] = value ?? null;
  else if (value == null || (value === false && !name.startsWith('aria-'))) element.removeAttribute(name);
  else element.setAttribute(name, escapeInvisible(value));
}
