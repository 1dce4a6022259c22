// Evaluates to what is wrong with the page, one flaw a line.
(() => {
  const flaws = new Set();
  const all = (selector) => [...document.querySelectorAll(selector)];

  if (document.documentElement.scrollWidth > innerWidth) flaws.add("the page scrolls sideways");
  if (all("h1").length != 1) flaws.add("want one h1");
  for (const control of all("input:not([type=hidden]), select, textarea")) {
    if (control.labels.length == 0) flaws.add(`${control.name} has no label`);
  }

  // The colour that results from painting these over each other, as WCAG's relative luminance.
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const luminance = (colours) => {
    for (canvas.fillStyle of colours) canvas.fillRect(0, 0, 1, 1);
    const [r, g, b] = [...canvas.getImageData(0, 0, 1, 1).data]
      .map((c) => c / 255)
      .map((c) => (c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b;
  };
  const backgrounds = (e) => (e ? [...backgrounds(e.parentElement), getComputedStyle(e).backgroundColor] : []);
  for (const e of all("body *")) {
    const text = [...e.childNodes].find((n) => n.nodeType == Node.TEXT_NODE && n.data.trim());
    if (!text || !e.checkVisibility()) continue;
    const pair = [luminance(backgrounds(e)), luminance([getComputedStyle(e).color])];
    const contrast = (Math.max(...pair) + 0.05) / (Math.min(...pair) + 0.05);
    if (contrast < 4.5) flaws.add(`${e.localName}.${e.classList} has a contrast of ${contrast.toFixed(2)}`);
  }
  return [...flaws].join("\n");
})();
