// Draws the part of the prefix tree that leads to the hits.

const ROW = 24;
const COLUMN = 78;
const NODE_WIDTH = 48;
const NODE_HEIGHT = 18;
const MARGIN = 12;

function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function merge(paths) {
  const node = () => ({ children: new Map(), ranks: [], labels: [] });
  const root = node();
  paths.forEach(({ tokens, label }, rank) => {
    let at = root;
    for (const token of tokens) {
      if (!at.children.has(token)) at.children.set(token, node());
      at = at.children.get(token);
      at.ranks.push(rank);
    }
    at.labels.push(label);
  });
  return root;
}

/** Draws `paths` into `svg`. Returns a function that lights the path of one rank. */
export function drawTree(svg, paths) {
  const groups = [];
  let rows = 0;
  const edge = (x, y, toX, toY) => {
    const middle = (x + toX) / 2;
    return shape("path", { d: `M${x} ${y} C${middle} ${y} ${middle} ${toY} ${toX} ${toY}` });
  };
  const draw = (parent, x, y) => {
    for (const [token, node] of parent.children) {
      const [left, top] = [x + COLUMN - NODE_WIDTH, MARGIN + rows * ROW];
      const box = { x: left, y: top - NODE_HEIGHT / 2, width: NODE_WIDTH, height: NODE_HEIGHT };
      const group = shape("g", {});
      group.append(
        edge(x, y, left, top),
        shape("rect", { ...box, rx: 4 }),
        shape("text", { x: left + NODE_WIDTH / 2, y: top, class: "token" }, token),
      );
      for (const label of node.labels) {
        group.append(shape("text", { x: x + COLUMN + 10, y: MARGIN + rows++ * ROW }, label));
      }
      groups.push({ group, ranks: node.ranks });
      draw(node, x + COLUMN, top);
    }
  };
  draw(merge(paths), 0, MARGIN);
  svg.replaceChildren(...groups.map(({ group }) => group));
  svg.setAttribute("height", rows * ROW);
  svg.setAttribute("width", svg.getBBox().width + MARGIN);
  return (rank) => {
    for (const { group, ranks } of groups) group.classList.toggle("lit", ranks.includes(rank));
  };
}
