// The head map. A fault has a shape, a letter and a line of words, so that colour is never needed.

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function electrode(name, state, [x, y], isTarget, radius) {
  const kind = `${state === "good" ? "good" : "bad"} ${isTarget ? "target" : ""}`;
  const group = shape("g", { class: kind, transform: `translate(${92 * x} ${-92 * y})` });
  group.append(shape("title", {}, `${name}: ${state}`));
  if (state === "good") {
    group.append(shape("circle", { r: radius }), shape("text", {}, radius > 5 ? name : ""));
  } else {
    const square = shape("rect", { x: -9, y: -9, width: 18, height: 18, rx: 2 });
    group.append(square, shape("text", {}, state[0].toUpperCase()));
  }
  return group;
}

export function drawHead(card, states, places, target) {
  const channels = Object.entries(states);
  const bad = channels.filter(([, state]) => state !== "good");
  const good = channels.filter(([, state]) => state === "good");
  const radius = channels.length > 70 ? 4 : channels.length > 40 ? 7 : 9.5;
  const map = shape("svg", { viewBox: "-104 -106 208 206", role: "img", "aria-label": "Head map" });
  map.append(
    shape("circle", { class: "outline", r: 94 }),
    shape("path", { class: "outline", d: "M-10 -93.5L0 -104L10 -93.5" }),
    ...[...good, ...bad]
      .filter(([name]) => Object.hasOwn(places, name))
      .map(([name, state]) => electrode(name, state, places[name], target.includes(name), radius)),
  );
  card.querySelector(".head").replaceChildren(map);
}
