// The values at the cursor, and the legends. Strings only ever become text nodes, so a user's markup stays text.

function make(tag, children = [], className = "", style = {}) {
  const element = document.createElement(tag);
  element.append(...children);
  if (className) element.className = className;
  Object.assign(element.style, style);
  return element;
}

/** A cell is a string or a list of nodes. `chosen` is the index of a row to highlight. */
function table(className, caption, headings, rows, chosen = -1) {
  const line = (tag, cells, mark) => make("tr", cells.map((cell) => make(tag, [cell].flat())), mark);
  const head = headings.length ? [make("thead", [line("th", headings)])] : [];
  const body = make("tbody", rows.map((cells, index) => line("td", cells, index === chosen ? "chosen" : "")));
  return make("table", [make("caption", [caption]), ...head, body], className);
}

function readout(scene, state) {
  const cell = scene.cell(state.voxel), row = scene.rows[cell];
  const parts = [make("p", [`Voxel ${transform(scene.toFile, state.voxel).join(", ")} of the NIfTI files`], "voxel")];
  if (scene.lesion?.at(cell)) parts.push(make("p", ["In the lesion or cavity."], "in-lesion"));
  if (row < 0) return [...parts, make("p", ["Outside the mask, so nothing was fitted here."])];
  const used = scene.slots.map((elements, slot) => ({ slot, element: elements[row] })).filter(({ element }) => element >= 0);
  if (scene.fascicles) parts.push(fascicleTable(scene, row, used, state.slot));
  if (state.overlay) parts.push(testTable(state.overlay, row, used));
  if (scene.weights.length) parts.push(candidateTable(scene, row));
  const values = scene.maps.map((map) => [map.title, `${map.values.text(map.whole ? cell : row)} ${map.scale.unit}`.trim()]);
  return values.length ? [...parts, table("values", "Maps", [], values)] : parts;
}

function fascicleTable(scene, row, used, chosenSlot) {
  if (!used.length) return make("p", ["No fascicle in this voxel."]);
  const { fractions, cones, first } = scene.fascicles;
  const rows = used.map(({ slot, element }) => {
    const vector = scene.direction(element);
    return [
      [String(slot + 1), make("b", [], "swatch", { background: `rgb(${directionColour(vector)})` })],
      fractions[slot].text(row),
      vector.map((component) => component.toFixed(first.decimals)).join("\u2002"),
      ...(cones ? [`${cones.text(element)}°`] : []),
    ];
  });
  const headings = ["", "Fraction", "Direction x y z", ...(cones ? ["95% cone"] : [])];
  return table("fascicles", scene.ofCohort ? "The cohort's fascicles" : "Fascicles", headings, rows, used.findIndex(({ slot }) => slot === chosenSlot));
}

function candidateTable({ weights, ofCohort }, row) {
  const rows = weights.map((weight, count) => [
    `${count} fascicle${count === 1 ? "" : "s"}`,
    [make("b", [], "bar", { width: `${Math.round(130 * weight.at(row))}px` }), weight.text(row)],
  ]);
  return table("candidates", ofCohort ? "Weights in everyone's pooled signal" : "Weight of each number of fascicles", [], rows);
}

/** One column for the voxel, or one for each of its fascicles. */
function testTable(overlay, row, used) {
  const elements = overlay.byFascicle ? used.map(({ element }) => element) : [row];
  if (!elements.some((element) => overlay.state.at(element) >= TESTED)) return make("p", [`${overlay.title}: ${overlay.isPlace ? "this voxel lies outside it" : "not tested here"}.`]);
  const unit = overlay.scale.unit ? `, ${overlay.scale.unit}` : "";
  const columns = [{ name: overlay.quantity + unit, values: overlay.effect }, ...(overlay.isPlace ? [] : [{ name: "z", values: overlay.z }]), ...overlay.chances];
  const rows = columns.map(({ name, values }) => [name, ...elements.map((element) => values.text(element))]);
  const isLeftOut = elements.every((element) => Number.isNaN(overlay.z.at(element)));
  if (isLeftOut && !overlay.isPlace) return make("p", [`${overlay.title}: |z| is under 2 here. The NIfTI files have its values.`]);
  rows.push([overlay.isPlace ? "In the finding" : "Significant", ...elements.map((element) => ["untested", "no", "yes"][overlay.state.at(element)])]);
  const headings = overlay.byFascicle ? ["Fascicle", ...used.map(({ slot }) => String(slot + 1))] : [];
  return table("test", overlay.title, headings, rows);
}

function aboutSticks(overlay) {
  const grey = overlay?.isPlace ? "Grey sticks are not part of the finding." : "Grey sticks are not significant.";
  const colours = overlay ? (overlay.byFascicle ? grey : "") : "Red is left to right, green front to back, blue up and down.";
  return `Longer sticks have larger fractions. ${colours}`;
}

function legends({ lesion }, { map, overlay, sticks, brightness }) {
  const legend = (title, { colours, low, high, unit, labels }, level) => {
    const patch = (background, className) => make("b", [], className, { background, filter: `brightness(${level})` });
    const key = labels.length
      ? labels.flatMap((label, index) => [patch(colours[index]), label])
      : [String(low), patch(`linear-gradient(to right, ${colours})`, "ramp"), `${high} ${unit}`];
    return make("span", [make("span", [`${title}:`]), make("span", key, "legend")], "legend");
  };
  const found = [];
  if (overlay) found.push(legend(`${overlay.quantity}, where ${overlay.rule || "significant"}`, overlay.scale, 1));
  if (map) found.push(legend(map.title, map.scale, brightness));
  if (sticks) found.push(make("span", [aboutSticks(overlay)], "legend"));
  if (lesion) found.push(make("span", [make("b", [], "", { border: `2px solid ${LESION_COLOUR}` }), "Outline of the lesion or cavity"], "legend"));
  return found;
}
