// The browser's half of Chart, in browser.py.
const TOOLS = ["toImage", "zoom2d", "pan2d", "resetScale2d"]; // and not the one that uploads a chart

function render({ model, el }) {
  async function draw() {
    while (!globalThis.tdagwphPlotly) await new Promise((resolve) => setTimeout(resolve, 100));
    const { data, layout } = JSON.parse(model.get("content"));
    await globalThis.tdagwphPlotly.react(el, data, layout, { displaylogo: false, modeBarButtons: [TOOLS] });
  }
  let drawn = draw();
  model.on("change:content", () => (drawn = drawn.then(draw, draw)));
}

export default { render };
