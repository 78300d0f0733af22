// The browser's half of Browser, in browser.py.
const EVERY = 2000; // milliseconds

function initialize({ model }) {
  function loadPlotly() {
    if (!model.get("plotly")) return;
    const module = { exports: {} };
    new Function("module", "define", model.get("plotly"))(module, undefined);
    globalThis.tdagwphPlotly = module.exports;
  }
  loadPlotly();
  model.on("change:plotly", loadPlotly);
  let pieces = [];
  let waiting = false;
  model.on("msg:custom", (message, buffers) => {
    if (message.kind === "answer") {
      waiting = false;
    } else if (message.kind === "piece") {
      pieces.push(buffers[0]);
    } else {
      const link = document.createElement("a");
      link.href = URL.createObjectURL(new Blob(pieces));
      link.download = message.name;
      link.click();
      pieces = [];
      setTimeout(() => URL.revokeObjectURL(link.href), 60000);
    }
  });
  const timer = setInterval(() => {
    if (model.get("ticking") && !waiting) {
      waiting = true;
      model.send({});
    }
  }, EVERY);
  return () => clearInterval(timer);
}

export default { initialize, render() {} };
