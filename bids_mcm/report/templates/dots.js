// Draw each person's dot with plotly, as report/dots.py laid them out. A dot names its person, with a link to their page.
async function drawDots(box) {
  const { dots, diameter, isCrowded, lines, x, y } = JSON.parse(box.querySelector("script").textContent);
  const plot = box.querySelector(".plot"), output = box.querySelector("output");
  const canZoom = !matchMedia("(any-pointer: coarse)").matches; // on a touch screen, dragging must scroll the page
  if (isCrowded) output.append(canZoom ? " Some dots overlap: drag to zoom in." : " Some dots overlap.");
  const margin = { l: 64, r: 6, t: 10, b: 40 + 17 * Math.max(1, ...x.groups.map((label) => label.split("\n").length)) };
  const axis = ({ title, range }) => ({ title: { text: plainText(title), standoff: 6 }, range, showline: true, showgrid: false, zeroline: false, ticks: "outside" });
  const ticks = x.groups.length ? { tickvals: x.groups.map((_, index) => index), ticktext: x.groups.map((label) => plainText(label).replaceAll("\n", "<br>")) } : {};
  const people = {
    x: dots.map((dot) => dot.x), y: dots.map((dot) => dot.y), text: dots.map((dot) => plainText(`${dot.label}: ${dot.value}`)),
    mode: "markers", hoverinfo: "text", marker: { size: diameter, color: dots.map((dot) => dot.colour) },
  };
  const marks = lines.map((line) => ({ ...line, mode: "lines", hoverinfo: "skip", line: { color: "#000", width: 1.5 } }));
  await drawPlot(plot, [...marks, people], {
    width: x.pixels + margin.l + margin.r, height: y.pixels + margin.t + margin.b, margin: { ...margin, autoexpand: false },
    xaxis: { ...axis(x), ...ticks, tickangle: 0 }, yaxis: { ...axis(y), exponentformat: "power" },
    font: { family: "system-ui, sans-serif", size: 13, color: "#000" }, showlegend: false, hovermode: "closest",
    dragmode: canZoom && "zoom",
    // Plotly would take two quick taps on different dots for a double click, and name the first dot again.
  }, { responsive: false, typesetMath: false, doubleClickDelay: canZoom ? 300 : 0 });
  const name = ({ points: [{ pointIndex }] }) => {
    const { label, value, link } = dots[pointIndex];
    const person = link ? Object.assign(document.createElement("a"), { href: encodeURI(link), textContent: label }) : label;
    output.replaceChildren(person, `: ${value}`);
  };
  for (const event of ["plotly_hover", "plotly_click"]) plot.on(event, name);
  // Plotly limits how often it looks up a dot, and could answer a tap with the dot of the previous tap.
  plot.addEventListener("touchstart", () => Plotly.Fx.unhover(plot), { capture: true, passive: true });
}

// In a browser that cannot unpack plotly, a finding's figure shows its own static dots.
if (window.DecompressionStream) {
  for (const box of document.querySelectorAll(".dots")) {
    box.hidden = false;
    drawDots(box);
  }
}
