// Runs in the browser. The page holds this function's text, so it may use nothing outside itself but the library.
import type ForceGraph from 'force-graph' with { 'resolution-mode': 'import' };

export interface Picture {
  nodes: {
    id: number;
    name: string;
    text: string;
    level?: number;
    shade: number;
    x?: number;
    y?: number;
    fy?: number;
  }[];
  links: { source: number; target: number; text: string }[];
}

export function viewer(Library: typeof ForceGraph): void {
  type Node = Picture['nodes'][number];
  type Link = { source: Node; target: Node; text: string };
  const element = (id: string): HTMLElement => document.getElementById(id)!;
  const picture = JSON.parse(element('data').textContent) as Picture;
  const [ink, small] = [getComputedStyle(document.body).color, picture.nodes.length <= 300];
  let chosen: Node | undefined;
  let fitted = false;
  for (const node of picture.nodes) if (node.level !== undefined) node.fy = 55 * node.level;

  const choose = (node: Node | undefined): void => {
    chosen = node;
    const links = picture.links as unknown as Link[];
    const list = (own: 'source' | 'target', other: typeof own): string =>
      links
        .filter((link) => link[own] === node)
        .slice(0, 50)
        .map((link) => `${link[other].name} ${link.text}`.trim())
        .join(', ') || 'none';
    element('detail').textContent = node
      ? `Node ${node.name}: ${node.text}\nfrom: ${list('target', 'source')}\nto: ${list('source', 'target')}`
      : '';
    graph.nodeRelSize(7); // Setting anything redraws.
  };
  const write = (
    context: CanvasRenderingContext2D,
    text: string,
    x: number,
    y: number,
    size: number,
    colour: string,
  ): void => {
    Object.assign(context, {
      font: `${size}px system-ui, sans-serif`,
      textAlign: 'center',
      textBaseline: 'middle',
      fillStyle: colour,
    });
    context.fillText(text.length > 40 ? `${text.slice(0, 39)}…` : text, x, y);
  };
  const graph = new Library<Node, Link>(element('graph'))
    .graphData(picture as never)
    .nodeRelSize(7)
    .nodeLabel(() => '')
    .linkColor(() => '#8a93a0')
    .linkCurvature((link) => (link.source === link.target ? 0.7 : 0.12))
    .linkDirectionalArrowLength(4)
    .linkDirectionalArrowRelPos(1)
    .nodeCanvasObject((node, context, scale) => {
      const { x = 0, y = 0 } = node;
      context.beginPath();
      context.arc(x, y, 7, 0, 2 * Math.PI);
      Object.assign(context, {
        fillStyle: `hsl(${210 - 175 * node.shade} 75% 75%)`,
        strokeStyle: ink,
        lineWidth: node === chosen ? 2 : 0.4,
      });
      context.fill();
      context.stroke();
      if (!small && scale < 1.5) return;
      write(context, node.name, x, y, 5, '#111');
      write(context, node.text, x, y + 11, 4, ink);
    })
    .linkCanvasObjectMode(() => 'after')
    .linkCanvasObject(
      ({ source: { x: x1 = 0, y: y1 = 0 }, target: { x: x2 = 0, y: y2 = 0 }, text }, context, scale) => {
        if (text && (small || scale >= 1.5))
          write(
            context,
            text,
            (x1 + x2) / 2 + 0.1 * (y2 - y1),
            (y1 + y2) / 2 - 0.1 * (x2 - x1) - (x1 === x2 && y1 === y2 ? 20 : 0),
            3.5,
            ink,
          );
      },
    )
    .onNodeHover((node) => node && choose(node))
    .onNodeClick(choose)
    .warmupTicks(small ? 200 : 0)
    .cooldownTicks(small ? 1 : 150)
    .onEngineStop(() => {
      if (!fitted) graph.zoomToFit(0, 90).zoom(Math.min(graph.zoom(), 5));
      fitted = true;
    });
  (graph.d3Force('link') as unknown as { distance(length: number): void }).distance(55);
  (graph.d3Force('charge') as unknown as { strength(value: number): void }).strength(-120);
  addEventListener('resize', () => graph.width(innerWidth).height(innerHeight));
  element('find').addEventListener('input', ({ target }) => {
    choose(picture.nodes.find(({ name }) => name === (target as HTMLInputElement).value.trim()));
    if (chosen) graph.centerAt(chosen.x, chosen.y, 300).zoom(Math.max(graph.zoom(), 2), 300);
  });
}
