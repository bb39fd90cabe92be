// Draws the data of live.py with Leaflet. Text enters the page only through `make`, as text nodes.
(() => {
  "use strict";
  const SIDE = 256; // of the grid in pixels, at zoom 0
  const REACH = 14; // pixels within which a click finds an element
  const BADGE = 24; // pixels that keep the numbers of measures apart
  const STROKES = {
    line: { weight: 1.3 },
    dotted: { weight: 1.3, dashArray: "1 4" },
    bold: { weight: 4 },
    dashed: { weight: 4, dashArray: "7 7" },
  };
  // Outlines in a circle of radius 1. Those without corners are circles.
  const SYMBOLS = {
    dot: { radius: 2 },
    disc: { radius: 5 },
    ring: { radius: 10, hollow: true },
    square: { radius: 5, corners: [[-1, -1], [1, -1], [1, 1], [-1, 1]], fixed: true },
    up: { radius: 6, corners: [[0, -1], [0.9, 0.7], [-0.9, 0.7]] },
    down: { radius: 6, corners: [[0, 1], [0.9, -0.7], [-0.9, -0.7]] },
    diamond: { radius: 10, corners: [[0, -1], [1, 0], [0, 1], [-1, 0]], hollow: true },
    cross: { radius: 5, corners: [[-1, -1], [1, 1], [0, 0], [1, -1], [-1, 1], [0, 0]], hollow: true },
  };

  function make(name, css, ...content) {
    const element = document.createElement(name);
    element.className = css;
    element.append(...content);
    return element;
  }

  function button(css, action, ...content) {
    return Object.assign(make("button", css, ...content), { type: "button", onclick: action });
  }

  function drawSymbols(context, { symbol, colour }, points, scale) {
    const { radius, corners, hollow, fixed } = SYMBOLS[symbol];
    const r = radius * (fixed ? 1 : scale);
    context.setLineDash([]);
    Object.assign(context, { globalAlpha: 1, fillStyle: colour, strokeStyle: colour, lineWidth: 2.4 * scale });
    for (const { x, y } of points) {
      context.beginPath();
      if (corners) corners.forEach(([dx, dy]) => context.lineTo(x + r * dx, y + r * dy));
      else context.arc(x, y, r, 0, 2 * Math.PI);
      context.closePath();
      hollow ? context.stroke() : context.fill();
    }
  }

  // All symbols of one pen as one layer, which keeps thousands of them quick. It overrides Leaflet 1.9's own steps.
  const Symbols = L.Polyline.extend({
    _update() {
      if (this._map) this._updatePath();
    },
    _updatePath() {
      const { _drawing, _bounds, _ctx } = this._renderer;
      if (!_drawing) return;
      const points = this._rings[0].filter((point) => _bounds.contains(point));
      if (this.options.pen.symbol === "dot" && points.length > 1500) return;
      drawSymbols(_ctx, this.options.pen, points, this.options.scale);
    },
  });

  function legendEntry(pen) {
    const canvas = Object.assign(make("canvas", ""), { width: 48, height: 40 });
    const context = canvas.getContext("2d");
    context.scale(2, 2);
    if (pen.symbol in STROKES) {
      const { weight, dashArray = "" } = STROKES[pen.symbol];
      context.setLineDash(dashArray.split(" ").filter(Boolean).map((length) => length * 0.7));
      Object.assign(context, { strokeStyle: pen.colour, lineWidth: weight });
      context.stroke(new Path2D("M2 10H22"));
    } else drawSymbols(context, pen, [{ x: 12, y: 10 }], 0.8);
    return make("span", "", canvas, pen.label);
  }

  function shapeOf([key, name, flat], steps) {
    const path = [];
    for (let at = 0; at < flat.length; at += 2) path.push(L.latLng((flat[at + 1] * SIDE) / steps, (flat[at] * SIDE) / steps));
    const middle = L.latLngBounds(path[(path.length - 1) >> 1], path[path.length >> 1]).getCenter();
    return { key, label: name ? `${key} (${name})` : key, path, middle };
  }

  class GridMap {
    constructor(root) {
      Object.assign(this, JSON.parse(root.querySelector("script").textContent), { root, chosen: null });
      this.shapes = this.shapes.map((shape) => shapeOf(shape, this.steps));
      this.bounds = L.latLngBounds(this.shapes.flatMap((shape) => shape.path));
      this.build();
      this.start();
      this.switchTo(this.views.at(-1));
    }

    build() {
      for (const view of this.views) view.button = button("", () => this.switchTo(view), view.title);
      const switcher = make("div", "views", ...this.views.map((view) => view.button));
      const whole = button("whole", () => this.fit(), "Whole grid");
      const entries = Object.entries(this.measures).map(([number, [element, work]]) => {
        const entry = button("", () => this.show(`measure ${number}`), make("b", "badge", number));
        entry.append(make("span", "", element, make("small", "", work)));
        entry.dataset.key = `measure ${number}`;
        return entry;
      });
      [this.pane, this.legend, this.list] = [make("div", "pane"), make("div", "legend"), make("div", "list", ...entries)];
      this.pane.setAttribute("aria-label", "Map of the grid. Arrow keys pan, plus and minus zoom.");
      this.remark = make("span", "broken");
      const bar = make("div", "bar", switcher, this.remark, make("small", "", this.schematic ? "schematic layout" : ""), whole);
      this.root.prepend(make("div", "live", bar, make("div", "panes", this.pane, this.list), this.legend));
      this.root.classList.add("running");
    }

    start() {
      const options = { crs: L.CRS.Simple, preferCanvas: true, attributionControl: false, zoomSnap: 0, maxZoom: 17 };
      const map = (this.map = L.map(this.pane, { ...options, minZoom: -3, fadeAnimation: false, wheelPxPerZoomLevel: 40 }));
      [this.halo, this.drawn, this.badges] = [0, 1, 2].map(() => L.layerGroup().addTo(map));
      this.fit();
      map.on("resize", () => this.pane.clientWidth && this.isWhole && this.fit());
      map.on("zoomend", () => (this.isWhole = map.getZoom() <= map.getMinZoom() + 0.01));
      map.on("zoomend", () => this.scalePens());
      map.on("moveend", () => this.placeBadges());
      map.on("click", (event) => this.pick(event.latlng));
      // The wheel goes on scrolling a page that is under way, and scrolls down from the whole grid.
      let scrolled = -Infinity;
      addEventListener("scroll", (event) => (scrolled = event.timeStamp));
      const isForPage = (event) => !event.ctrlKey && (event.timeStamp - scrolled < 250 || (event.deltaY > 0 && this.isWhole));
      this.pane.parentNode.addEventListener("wheel", (event) => isForPage(event) && event.stopPropagation(), { capture: true });
    }

    fit() {
      this.map.closePopup().options.minZoom = -3;
      this.map.fitBounds(this.bounds, { padding: [24, 24], animate: false });
      this.map.setMinZoom(this.map.getZoom());
      this.isWhole = true;
    }

    switchTo(view) {
      this.view = view;
      for (const other of this.views) other.button.setAttribute("aria-pressed", other === view);
      this.drawn.clearLayers();
      const height = ({ symbol }) => (symbol === "square" ? 2 : symbol in STROKES || symbol === "dot" ? 0 : 1);
      for (const pen of [...view.layers].sort((one, other) => height(one) - height(other))) {
        const shapes = pen.shapes.map((at) => this.shapes[at]);
        const options = { pen, color: pen.colour, interactive: false, ...STROKES[pen.symbol] };
        if (pen.symbol in STROKES) this.drawn.addLayer(L.polyline(shapes.map((shape) => shape.path), options));
        else this.drawn.addLayer(new Symbols(shapes.map((shape) => shape.middle), { ...options, weight: 26 }));
      }
      this.scalePens();
      this.legend.replaceChildren(...view.layers.filter((pen) => pen.label).map(legendEntry));
      this.remark.textContent = view.remark;
      this.choose(this.chosen);
    }

    // Finer while a large grid is seen from afar.
    scalePens() {
      const room = (25 * 2 ** (this.map.getZoom() - this.map.getMinZoom())) / Math.sqrt(this.shapes.length);
      const scale = Math.min(1, Math.max(0.45, room));
      this.drawn.eachLayer((layer) => layer.setStyle({ scale, weight: scale * (STROKES[layer.options.pen.symbol]?.weight ?? 26) }));
    }

    // The positions in `shapes` of "measure 3" or "line 17".
    find(key, view = this.view) {
      const [kind, number] = key.split(" ");
      if (kind === "measure") return view.measures[number];
      for (const pen of view.layers) for (const at of pen.shapes) if (this.shapes[at].key === key) return [at];
    }

    show(key) {
      const view = [this.view, ...this.views].find((view) => this.find(key, view));
      if (!view) return false;
      if (view !== this.view) this.switchTo(view);
      const bounds = L.latLngBounds(this.find(key).flatMap((at) => this.shapes[at].path));
      // Near enough to tell neighbours apart, and far enough to see where in the grid they are.
      const maxZoom = Math.max(this.map.getZoom(), this.map.getMinZoom() + Math.max(0, Math.log2(this.shapes.length / 12) / 2));
      this.map.closePopup().fitBounds(bounds, { paddingTopLeft: [40, 170], paddingBottomRight: [40, 40], maxZoom, animate: false });
      this.choose(key);
      return true;
    }

    pick(place) {
      const pixels = 2 ** this.map.getZoom();
      const point = ({ lat, lng }) => L.point(lng * pixels, lat * pixels);
      const [clicked, measureOf] = [point(place), new Map()];
      for (const [number, shapes] of Object.entries(this.view.measures)) for (const at of shapes) measureOf.set(at, number);
      let [best, nearest] = [null, REACH];
      for (const pen of this.view.layers) {
        for (const at of pen.shapes) {
          const { key, path, middle } = this.shapes[at];
          const points = (pen.symbol in STROKES ? path : [middle]).map(point);
          const away = points.map((end, k) => L.LineUtil.pointToSegmentDistance(clicked, points[k - 1] ?? end, end));
          // A bus wins over the lines that end at it, and what is marked wins over what is not.
          const distance = Math.min(...away) - (pen.symbol in STROKES ? 0 : 3) - (pen.label ? 4 : 0);
          if (distance <= nearest) [best, nearest] = [measureOf.has(at) ? `measure ${measureOf.get(at)}` : key, distance];
        }
      }
      this.choose(best);
    }

    choose(key) {
      this.chosen = key;
      for (const old of document.querySelectorAll(".chosen")) old.classList.remove("chosen");
      this.halo.clearLayers();
      this.map.closePopup();
      // A measure stays in sight in the view before it is built.
      const found = key && [this.view, ...this.views].map((view) => this.find(key, view)).find(Boolean);
      this.placeBadges();
      if (!found) return;
      const links = [...document.querySelectorAll(`button[data-key="${CSS.escape(key)}"]`)];
      for (const link of links) (link.closest("tr") ?? link).classList.add("chosen");
      const entry = this.list.querySelector(".chosen");
      if (entry) this.list.scrollTop = entry.offsetTop - (this.list.clientHeight - entry.offsetHeight) / 2;
      const glow = { color: "#ffe14d", weight: 16, radius: 9, interactive: false };
      for (const { path, middle } of found.map((at) => this.shapes[at])) {
        const isLong = path.some((point) => !point.equals(path[0]));
        (isLong ? L.polyline(path, glow) : L.circleMarker(middle, glow)).addTo(this.halo).bringToBack();
      }
      const row = links.map((link) => link.closest("tr")).find(Boolean);
      const maxWidth = Math.min(300, this.pane.clientWidth - 110);
      const options = { maxWidth, maxHeight: this.pane.clientHeight / 2, offset: [0, -2], autoPanPaddingTopLeft: [50, 5] };
      this.map.openPopup(this.describe(key, found[0], row), this.shapes[found[0]].middle, options);
    }

    describe(key, at, row) {
      const [kind, number] = key.split(" ");
      const [first, ...lines] = (kind === "measure" && this.measures[number]) || [this.shapes[at].label];
      const text = make("div", "", make("b", "", kind === "measure" ? `No. ${number}: ${first}` : first));
      if (this.view.texts[at]) lines.push(`${this.view.title}: ${this.view.texts[at]}`);
      text.append(...lines.map((line) => make("div", "", line)));
      if (row) text.append(button("on-map", () => row.scrollIntoView({ block: "center" }), "Show in the table"));
      return text;
    }

    // As many numbers as fit without covering each other. Zooming in shows the rest.
    placeBadges() {
      this.badges.clearLayers();
      const [visible, taken] = [this.map.getBounds(), []];
      const measures = Object.entries(this.view?.measures ?? {});
      for (const [number, [at]] of [...measures.filter(([number]) => `measure ${number}` === this.chosen), ...measures]) {
        const { middle } = this.shapes[at];
        const point = this.map.latLngToContainerPoint(middle);
        const apart = BADGE * (measures.length > 60 ? 2.5 : 1);
        if (!visible.contains(middle) || taken.some((other) => other.distanceTo(point) < apart)) continue;
        taken.push(point);
        const icon = L.divIcon({ html: make("b", "badge", number), className: "", iconSize: null, iconAnchor: [-3, -3] });
        L.marker(middle, { icon, keyboard: false }).addTo(this.badges).on("click", () => this.choose(`measure ${number}`));
      }
    }
  }

  const maps = [...document.querySelectorAll(".map")].map((root) => new GridMap(root));
  document.addEventListener("click", ({ target }) => {
    const link = target.closest("button.on-map[data-key]") ?? target.closest("tr")?.querySelector("button.on-map");
    if (link && !String(getSelection())) maps.find((map) => map.show(link.dataset.key))?.root.scrollIntoView({ block: "nearest" });
  });
})();
