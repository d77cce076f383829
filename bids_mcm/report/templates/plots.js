// Draw with plotly, whose script the page carries in compressed form (see report/packing.py).

let plotlyLoaded;

/** Unpack and run plotly's script. Later calls wait for the same first one. */
function loadPlotly() {
  plotlyLoaded ??= (async () => {
    // Starting plotly takes a while, and must not delay the text and the pictures.
    if (document.readyState !== "complete") await new Promise((resolve) => addEventListener("load", () => setTimeout(resolve)));
    const text = atob(document.getElementById("packed-plotly").textContent), deflated = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
    const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
    document.head.append(Object.assign(document.createElement("script"), { textContent: await new Response(stream).text() }));
  })();
  return plotlyLoaded;
}

/** Escape a label. Plotly would otherwise read tags such as <b> and <a href> in it. */
function plainText(text) {
  return String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/** Draw a plot in an element. Plotly's toolbar is off, because it offers to upload the data. */
async function drawPlot(element, traces, layout, config = {}) {
  await loadPlotly();
  return Plotly.newPlot(element, traces, layout, { displayModeBar: false, showSendToCloud: false, typesetMath: false, responsive: true, ...config });
}
