// A browser starts no Web Worker for a page opened from disk, and the search runs in one.
// There a hidden frame stands in for it. With this file's name in `polyfills`, the theme's
// offline plugin leaves out its own stand-in, which it would fetch from the network.
if (location.protocol === "file:") {
  // As with a real worker, a message is a copy, and arrives after the present event.
  const later = (data, deliver) => setTimeout(deliver, 0, structuredClone(data));

  window.Worker = class {
    constructor(address) {
      const frame = document.createElement("iframe");
      frame.hidden = true;
      document.body.append(frame);
      this.scope = frame.contentWindow;
      this.scope.postMessage = (data) => later(data, (copy) => this.onmessage?.({ data: copy }));
      this.terminate = () => frame.remove();
      const script = frame.contentDocument.createElement("script");
      script.src = new URL(address, location.href);
      this.loaded = new Promise((resolve) => script.addEventListener("load", resolve));
      frame.contentDocument.head.append(script);
    }

    postMessage(data) {
      this.loaded.then(() => later(data, (copy) => this.scope.onmessage({ data: copy })));
    }
  };
}
