// The diagram, which the server draws: here it is coloured, clicked, zoomed and dragged.

import { byId, setText } from "./tools.js";

const DRAG_PX = 4, MOST_ZOOM = 30, LEAST_WIDTH = 420, HALO_RADIUS = 39;

export class Network {
  constructor(about, onChoice) {
    // The server escapes every name in these two, and the page's policy would let no inline script run.
    byId("diagram").innerHTML = about.diagram;
    byId("legend").innerHTML = about.legend;
    this.svg = byId("diagram").firstElementChild;
    this.places = [...this.svg.querySelectorAll(".place")];
    this.nodes = this.places.filter((_, k) => about.places[k].kind === "node");
    this.halo = document.createElementNS(this.svg.namespaceURI, "circle");
    this.halo.setAttribute("class", "halo");
    this.halo.setAttribute("r", HALO_RADIUS);
    this.openInFile = this.places.map((place) => place.classList.contains("open"));
    this.places.forEach((place, k) => {
      place.setAttribute("tabindex", 0);
      place.setAttribute("role", "button");
      place.onclick = () => this.dragged || onChoice(k);
      place.onkeydown = (event) => event.key === "Enter" && onChoice(k);
    });
    const { x, y, width, height } = this.svg.viewBox.baseVal, spare = Math.max(LEAST_WIDTH - width, 0);
    this.whole = [x - spare / 2, y, width + spare, height];
    this.look(this.whole);
    this.listen();
  }

  look(box) {
    this.box = box;
    this.svg.setAttribute("viewBox", box.join(" "));
  }

  zoom(factor, about) {
    const [x, y, width, height] = this.box, at = about ?? { x: x + width / 2, y: y + height / 2 };
    if (width * factor >= this.whole[2]) return this.look(this.whole);
    if (width * factor * MOST_ZOOM < this.whole[2]) return;
    this.look([at.x + (x - at.x) * factor, at.y + (y - at.y) * factor, width * factor, height * factor]);
  }

  listen() {
    const { svg } = this;
    const pointOf = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    byId("zoom").onclick = ({ target }) => this.zoom({ in: 1 / 1.5, out: 1.5, fit: Infinity }[target.value] ?? 1);
    svg.onwheel = (event) => {
      event.preventDefault();
      this.zoom(Math.exp(Math.max(Math.min(event.deltaY / 400, 0.3), -0.3)), pointOf(event));
    };
    svg.onpointerdown = (down) => {
      const held = pointOf(down);
      this.dragged = false;
      svg.onpointermove = (move) => {
        if (!move.buttons) svg.onpointermove = null;
        else this.dragged ||= Math.hypot(move.clientX - down.clientX, move.clientY - down.clientY) > DRAG_PX;
        if (!move.buttons || !this.dragged) return;
        const now = pointOf(move), [x, y, ...size] = this.box;
        this.look([x + held.x - now.x, y + held.y - now.y, ...size]);
      };
    };
  }

  choose(number) {
    this.places.forEach((place, k) => place.classList.toggle("chosen", k === number));
    const node = this.places[number].querySelector(".node");
    if (!node) return this.halo.remove();
    for (const name of ["cx", "cy"]) this.halo.setAttribute(name, node.getAttribute(name));
    this.svg.prepend(this.halo);
  }

  show({ window, standing }) {
    window?.nodes.forEach(([fill, ink, text], k) => {
      const node = this.nodes[k];
      node.querySelector(".node").setAttribute("fill", fill);
      for (const label of node.querySelectorAll(".name, .value")) label.setAttribute("fill", ink);
      setText(node.querySelector(".value"), text);
    });
    this.places.forEach((place, k) => {
      const kinds = standing.filter((event) => event.place === k).map((event) => event.kind);
      place.classList.toggle("open", kinds.includes("line_open") || (this.openInFile[k] && !kinds.includes("line_closed")));
      place.classList.toggle("faulty", kinds.includes("line_open") || kinds.includes("bad_meter"));
    });
  }
}
