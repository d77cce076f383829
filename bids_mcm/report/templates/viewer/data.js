// Unpack a scene that report/viewer.py packed, and look values up in it.

const SIGNIFICANT = 2, TESTED = 1;
const LESION_COLOUR = "#ff7f2a";

/** A list of rounded numbers; report/packing.py describes the codes. */
class Column {
  static async unpack(packed) {
    const text = atob(packed.data), deflated = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
    const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Column(packed, new Uint8Array(await new Response(stream).arrayBuffer()));
  }

  constructor({ width, offset, decimals, chance }, bytes) {
    Object.assign(this, { width, offset, decimals, chance, bytes, length: bytes.length / width, step: 10 ** -decimals });
  }

  at(index) {
    let code = 0;
    for (let byte = this.width - 1; byte >= 0; byte--) code = code * 256 + this.bytes[byte * this.length + index];
    if (!code) return NaN;
    const value = (code + this.offset) * this.step;
    return this.chance ? (100 - (value % 90)) * 10 ** -(Math.floor(value / 90) + 2) : value;
  }

  text(index) {
    const value = this.at(index);
    if (Number.isNaN(value)) return "–";
    if (this.chance) return value < 1e-4 ? value.toExponential(1) : value.toPrecision(2);
    return value.toFixed(Math.min(Math.max(this.decimals, 0), 100));
  }
}

/** Replace each packed column within a JSON value by a Column. */
async function unpackAll(value) {
  if (!value || typeof value !== "object") return value;
  if ("data" in value) return Column.unpack(value);
  await Promise.all(Object.keys(value).map(async (key) => { value[key] = await unpackAll(value[key]); }));
  return value;
}

const transform = (matrix, [x, y, z]) => matrix.map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** A cell is a place in the box, a row a voxel of the mask, and an element a fascicle. -1 means none. */
class Scene {
  constructor(content) {
    Object.assign(this, content);
    let rows = 0, elements = 0;
    this.rows = new Int32Array(this.mask.length).map((_, cell) => (this.mask.at(cell) ? rows++ : -1));
    this.slots = (this.fascicles?.fractions ?? []).map((fractions) =>
      new Int32Array(rows).map((_, row) => (Number.isNaN(fractions.at(row)) ? -1 : elements++)));
    // The grid's axes as unit vectors in the world. An oblique scan's sticks are projected on them.
    this.axes = [0, 1, 2].map((axis) => this.toWorld.map((row) => row[axis] / this.spacing[axis]));
  }

  cell([i, j, k]) {
    return (i * this.shape[1] + j) * this.shape[2] + k;
  }

  /** The voxel of the box that is nearest to a place in voxel coordinates. */
  nearest(place) {
    return place.map((index, axis) => clamp(Math.round(index), 0, this.shape[axis] - 1));
  }

  /** A fascicle's unit vector in world axes. */
  direction(element) {
    const code = this.fascicles.axis.at(element), axis = code % 3, vector = [0, 0, 0];
    const first = (vector[(axis + 1) % 3] = this.fascicles.first.at(element));
    const second = (vector[(axis + 2) % 3] = this.fascicles.second.at(element));
    vector[axis] = (code < 3 ? 1 : -1) * Math.sqrt(Math.max(1 - first ** 2 - second ** 2, 0));
    return vector;
  }
}

/** A function from a value to its [red, green, blue] on a scale of report/colours.py. */
function colouring({ colours, low, high, labels }) {
  const anchors = colours.map((colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)));
  if (labels.length) return (value) => anchors[clamp(value, 0, anchors.length - 1)];
  const ramp = Array.from({ length: 129 }, (_, level) => {
    const place = (level / 128) * (anchors.length - 1), below = Math.min(Math.floor(place), anchors.length - 2);
    return anchors[below].map((from, c) => Math.round(from + (place - below) * (anchors[below + 1][c] - from)));
  });
  return (value) => ramp[Math.round(128 * clamp((value - low) / (high - low || 1), 0, 1))];
}

/** Red for left to right, green for front to back, blue for up and down. Few shades, so that sticks are drawn in batches. */
function directionColour(vector) {
  const largest = Math.max(...vector.map(Math.abs));
  return vector.map((component) => 59 + 28 * Math.round((7 * Math.abs(component)) / largest));
}
