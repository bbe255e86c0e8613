"use strict";

const UNSEEN = 255;
const bytes = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));

function short(value) {
  const size = Math.abs(value);
  const plain = size === 0 || (size >= 0.01 && size < 1e4);
  const text = plain ? String(Number(value.toPrecision(2))) : value.toExponential(1);
  return text.replace("e+", "e").replaceAll("-", "−");
}

function startViewer(viewer) {
  const data = JSON.parse(viewer.querySelector("script").textContent);
  const levels = bytes(data.levels);
  const colours = new Uint32Array(bytes(data.colours).buffer);
  // One more than the RING pixel at each point of the image, and 0 outside the sky.
  const pixels = new Uint16Array(bytes(data.pixels).buffer);
  const pixelCount = levels.length / data.scales.length;
  const [width, height] = [data.width, data.width / 2];
  const slider = viewer.querySelector("input");
  const panels = [...viewer.querySelectorAll(".maps > div")];

  const mapIndex = (stokes) => stokes * data.ghz.length + Number(slider.value);
  const levelAt = (stokes, pixel) => levels[mapIndex(stokes) * pixelCount + pixel];

  function valueOf(stokes, level) {
    const [linear, top] = data.scales[mapIndex(stokes)];
    return linear * Math.sinh((level / 127 - 1) * Math.asinh(top / linear));
  }

  function read(pixel) {
    panels.forEach((panel, stokes) => {
      const reading = panel.querySelector(".reading");
      reading.textContent = `${reading.dataset.name} (Jy/sr)`;
      if (pixel < 0) return;
      const level = levelAt(stokes, pixel);
      const sign = { 0: "≤", 254: "≥" }[level] ?? "≈";
      const value = level === UNSEEN ? "is unseen" : `${sign} ${short(valueOf(stokes, level))}`;
      reading.textContent += `: pixel ${pixel} ${value}`;
    });
  }

  function draw() {
    const label = `${data.ghz[slider.value].toFixed(1)} GHz`;
    viewer.querySelector("output").textContent = label;
    slider.setAttribute("aria-valuetext", label);
    panels.forEach((panel, stokes) => {
      const image = new ImageData(width, height);
      const points = new Uint32Array(image.data.buffer);
      const own = levels.subarray(mapIndex(stokes) * pixelCount);
      pixels.forEach((pixel, i) => {
        if (pixel) points[i] = colours[own[pixel - 1]];
      });
      panel.querySelector(".map").getContext("2d").putImageData(image, 0, 0);
      const ticks = [0, 63.5, 127, 190.5, 254].map((level) =>
        Object.assign(document.createElement("span"), { textContent: short(valueOf(stokes, level)) }),
      );
      panel.querySelector(".ticks").replaceChildren(...ticks);
    });
    read(-1);
  }

  for (const panel of panels) {
    const map = Object.assign(panel.querySelector(".map"), { width, height });
    const bar = new ImageData(new Uint8ClampedArray(colours.buffer, 0, 4 * UNSEEN), UNSEEN);
    panel.querySelector(".bar").getContext("2d").putImageData(bar, 0, 0);
    map.addEventListener("pointerleave", () => read(-1));
    map.addEventListener("pointermove", (event) => {
      const x = Math.floor((event.offsetX / map.clientWidth) * width);
      const y = Math.floor((event.offsetY / map.clientHeight) * height);
      read((pixels[y * width + x] ?? 0) - 1);
    });
  }
  slider.addEventListener("input", draw);
  viewer.hidden = false;
  draw();
}

document.querySelectorAll(".viewer").forEach(startViewer);
